"""Battery equivalent circuit models as block diagrams."""

__version__ = "0.1.0"
