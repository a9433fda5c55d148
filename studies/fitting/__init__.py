"""Identifying a diagram's parameters from records."""
