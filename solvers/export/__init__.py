"""Flat equations as source files for other programs."""
