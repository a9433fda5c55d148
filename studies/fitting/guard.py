"""The guard against overfitting: penalties whose strengths are chosen on held-out stretches of the records.

shape   a table should change little from one breakpoint to the next
shift   OCV and M should stay near the slow test's, and depart from them smoothly
"""

from collections.abc import Collection, Mapping
from functools import reduce

import numpy as np
from scipy import sparse

from ecmblocks.blocks.tables import Array, Table
from ecmblocks.studies.fitting.least_squares import Penalty, normal_equations, solve_symmetric
from ecmblocks.studies.fitting.residuals import Residuals
from ecmblocks.studies.fitting.unknowns import Unknowns

MEASURED_ROLES = ("ocv", "hysteresis")
LIGHT = {"shape": 1e-3, "shift": 1e-2}
MODERATE = {"shape": 0.03, "shift": 1.0}
STRENGTHS = {"shape": 10.0 ** np.arange(-3, 2.1, 0.5), "shift": 10.0 ** np.arange(-2, 3.1, 0.5)}
STRETCHES = 20
SHIFT_SIZE = 0.02  # V
SHIFT_LENGTH = 0.1  # of SOC
TEMPERATURE_SPAN = 100.0  # K: counts as much as the whole range of SOC
ANCHOR = 1e-6
TOLERANCE = 0.5


def penalties(unknowns: Unknowns, vector: Array) -> dict[str, Penalty]:
    """Each of about the size of one, for a change that would be notable."""
    select, scales = sparse.eye_array(unknowns.size, format="csr"), unknowns.scales(vector)
    empty = select[:0]
    shape, shift = [empty], [empty]
    for slot, free in unknowns.free.items():
        own = select[unknowns.places[slot]]
        if free.role in MEASURED_ROLES:
            size, slope = _integrals(free.value)
            shift += [size @ own / SHIFT_SIZE, slope @ own * (SHIFT_LENGTH / SHIFT_SIZE)]
        else:
            shape.append(_integrals(free.value)[1] @ own / scales[unknowns.places[slot]][0])
    matrices = {"shape": sparse.vstack(shape, format="csr"), "shift": sparse.vstack(shift, format="csr")}
    # The anchor is far too weak to move what the data determines. It gives the rest one answer.
    anchor = sparse.diags_array(1 / scales, format="csr")
    return {
        "shape": Penalty(matrices["shape"], np.zeros(matrices["shape"].shape[0])),
        "shift": Penalty(matrices["shift"], matrices["shift"] @ unknowns.first),
        "anchor": Penalty(anchor, anchor @ vector),
    }


def _integrals(value: float | Table) -> tuple[sparse.csr_array, sparse.csr_array]:
    """Matrices A with |A v|^2 the table's mean square, and its mean square slope."""
    if not isinstance(value, Table):
        return sparse.csr_array([[1.0]]), sparse.csr_array((0, 1))
    means, slopes = [], []
    for name, points in value.axes.items():
        span = {"soc": 1.0, "temperature": TEMPERATURE_SPAN}.get(name, np.ptp(points))
        widths = np.gradient(points)
        means.append(np.diag(np.sqrt(widths / widths.sum())))
        slopes.append(
            np.diff(np.eye(len(points)), axis=0) * (span / np.sqrt(np.diff(points) * np.ptp(points)))[:, None]
        )

    def product(factors: list[Array]) -> sparse.csr_array:
        return sparse.csr_array(reduce(sparse.kron, map(sparse.csr_array, factors)))

    along = [product([*means[:axis], slope, *means[axis + 1 :]]) for axis, slope in enumerate(slopes)]
    return product(means), sparse.vstack(along, format="csr")


def combined(parts: Mapping[str, Penalty], strengths: Mapping[str, float], mean_square: float) -> Penalty:
    """A strength is relative to the fit's own error, so that clean data is barely penalised."""
    factors = {name: np.sqrt(strengths.get(name, ANCHOR) * mean_square) for name in parts}
    return Penalty(
        sparse.vstack([factors[name] * part.matrix for name, part in parts.items()], format="csr"),
        np.concatenate([factors[name] * part.centre for name, part in parts.items()]),
    )


class HeldOut:
    """The fit, linearised about a solution, and solved again without each stretch of the records in turn."""

    def __init__(
        self, residuals: Residuals, vector: Array, slots: Collection[str], *, hold_bounds: bool = True
    ) -> None:
        unknowns = residuals.unknowns
        margin = 1e-5 * unknowns.scales(vector)
        self.on_bound = unknowns.mask(list(slots)) & (
            (vector - unknowns.lower < margin) | (unknowns.upper - vector < margin)
        )
        self.moving, self.vector = unknowns.mask(list(slots)) & ~(self.on_bound & hold_bounds), vector
        matrix, errors = residuals.jacobian(vector, slots)[:, self.moving], residuals(vector)
        # Each stretch is the same part of every record, and so about the same SOC in tests that are alike.
        shares = [
            np.cumsum(np.bincount(residuals.records[k].points.owners)) / len(residuals.records[k].time)
            for k, _ in residuals.parts
        ]
        stretch = np.ceil(residuals.spread(shares) * STRETCHES - 1e-9)
        self.stretches = [(matrix[stretch == k], errors[stretch == k]) for k in np.unique(stretch)]
        self.hessian, self.gradient = normal_equations(matrix, errors)
        self.mean_square = float(errors @ errors)

    def curvature(self, penalty: Penalty) -> tuple[Array, Array]:
        return normal_equations(penalty.matrix[:, self.moving], penalty(self.vector))

    def steps(self, penalty: Penalty) -> Array:
        """How the unknowns move when each stretch is left out."""
        hessian, gradient = self.curvature(penalty)
        hessian, gradient = hessian + self.hessian, gradient + self.gradient
        left_out = (normal_equations(*stretch) for stretch in self.stretches)
        return np.array([-solve_symmetric(hessian - own, gradient - pull) for own, pull in left_out])

    def errors(self, penalty: Penalty) -> Array:
        """The square error on each stretch, when the fit has not seen it."""
        pairs = zip(self.stretches, self.steps(penalty), strict=True)
        return np.array([np.sum((errors + matrix @ step) ** 2) for (matrix, errors), step in pairs])


def choose_strengths(held_out: HeldOut, parts: Mapping[str, Penalty]) -> dict[str, float]:
    """For each penalty in turn, the strongest that predicts held-out stretches about as well as the best."""
    strengths = dict(MODERATE)
    for name in ("shift", "shape"):
        if not parts[name].matrix[:, held_out.moving].nnz:
            continue
        trials = [strengths | {name: strength} for strength in STRENGTHS[name]]
        scores = np.log(
            [held_out.errors(combined(parts, trial, held_out.mean_square)) + 1e-30 for trial in trials]
        )
        excess = scores - scores[np.argmin(scores.mean(axis=1))]
        as_good = excess.mean(axis=1) <= TOLERANCE * excess.std(axis=1) / np.sqrt(excess.shape[1])
        strengths[name] = float(STRENGTHS[name][np.flatnonzero(as_good)[-1]])
    return strengths
