"""Estimating the state of charge from measured current and voltage."""

from ecmblocks.studies.estimation.running import estimate
from ecmblocks.studies.estimation.tuning import FILTERS, kalman_filter

__all__ = ["FILTERS", "estimate", "kalman_filter"]
