"""From a model's first values to the linear fit, and on to the NLP's starting point."""

import logging
from typing import NamedTuple

import numpy as np

from ecmblocks.blocks.tables import Array
from ecmblocks.solvers.dependence import linear_slots
from ecmblocks.studies.fitting import guard
from ecmblocks.studies.fitting.least_squares import Penalty, cost, descend
from ecmblocks.studies.fitting.residuals import Residuals

log = logging.getLogger(__name__)

# The linear fit keeps time scales and activation energies as the model gives them.
_NOT_SCANNED = ("s", "F", "J/mol")
_SCAN_POINTS = 9
_SCAN_RANGE = 1000.0
_SMALLEST_MEAN_SQUARE = 1e-6  # mV^2


class Found(NamedTuple):
    vector: Array
    penalty: Penalty
    slots: list[str]  # those that were moved
    strengths: dict[str, float]


def _penalty(residuals: Residuals, vector: Array, strengths: dict[str, float]) -> Penalty:
    mean_square = max(float(np.sum(residuals(vector) ** 2)), _SMALLEST_MEAN_SQUARE)
    return guard.combined(guard.penalties(residuals.unknowns, vector), strengths, mean_square)


def _linear(residuals: Residuals) -> list[str]:
    """Resistances come first, in case the outputs are linear in either of two parameters but not in both."""
    free = residuals.unknowns.free
    candidates = sorted(
        (slot for slot in free if slot in residuals.equations.values), key=lambda s: free[s].unit != "ohm"
    )
    return linear_slots(residuals.equations, ["voltage"], candidates)


def rough_fit(residuals: Residuals) -> Array:
    """Resistances and their like, with all else as it is: enough to know the sizes of things."""
    free, vector = residuals.unknowns.free, residuals.unknowns.first
    slots = [slot for slot in _linear(residuals) if free[slot].role not in guard.MEASURED_ROLES]
    residuals.aim(vector)
    return descend(residuals, _penalty(residuals, vector, guard.LIGHT), vector, slots, steps=1)


def search(residuals: Residuals, *, nonlinear: bool, guarded: bool) -> Found:
    unknowns, linear = residuals.unknowns, _linear(residuals)
    strengths = dict(guard.MODERATE if guarded else guard.LIGHT)
    vector = rough_fit(residuals)
    residuals.aim(vector)
    penalty = _penalty(residuals, vector, strengths)
    vector = descend(residuals, penalty, vector, linear, steps=1)
    scanned = [
        slot
        for slot, free in unknowns.free.items()
        if slot not in linear
        and free.unit not in _NOT_SCANNED
        and not free.role
        and 0 <= free.bounds[0] < free.bounds[1] < np.inf
    ]
    for slot in scanned:
        vector = _scan(residuals, penalty, vector, slot, linear)
    slots, steps = (list(unknowns.free), 40) if nonlinear else (linear, 1)
    for choose in (False, guarded, False):
        residuals.aim(vector)
        if choose:
            log.info("choosing the smoothing on held-out stretches")
            held_out = guard.HeldOut(residuals, vector, slots)
            strengths = guard.choose_strengths(held_out, guard.penalties(unknowns, vector))
        penalty = _penalty(residuals, vector, strengths)
        vector = descend(residuals, penalty, vector, slots, steps=steps)
    return Found(vector, penalty, list(dict.fromkeys(slots + scanned)), strengths)


def _scan(residuals: Residuals, penalty: Penalty, vector: Array, slot: str, linear: list[str]) -> Array:
    """The best of the present value and a few across the bounds, with a linear fit at each."""
    lower, upper = residuals.unknowns.free[slot].bounds
    trials = [vector]
    for value in np.geomspace(max(lower, upper / _SCAN_RANGE), upper, _SCAN_POINTS):
        trial = vector.copy()
        trial[residuals.unknowns.places[slot]] = value
        if np.isfinite(residuals(trial)).all():
            trials.append(descend(residuals, penalty, trial, linear, steps=1))
    return min(trials, key=lambda trial: cost(residuals, penalty, trial))
