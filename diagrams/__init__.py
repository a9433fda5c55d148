"""Wiring, checks, flattening, model files and drawing."""
