"""The paper's own procedure: each SOC breakpoint fitted alone, inside a search on gamma."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from scipy.optimize import least_squares, minimize_scalar

from ecmblocks.blocks.symbolic.tables import Array, Table
from ecmblocks.diagrams.diagram import Diagram
from ecmblocks.solvers.simulator import intervals, simulator
from ecmblocks.studies.kinds.cells import NamedRecord
from ecmblocks.studies.records.columns import measured_voltage, rms
from ecmblocks.studies.simulation.model_error import describe_error

TABLES = ("r0.r", "rc1.r", "rc2.r", "rc1.tau", "rc2.tau")
_SCALES = (1e-3, 1e-3, 1e-3, 1.0, 20.0)  # in ohm and s: steps that move the voltage about alike
# M is measured on the assumption that h reaches its limit on each branch of the slow test. Below this it would not.
MIN_GAMMA = 5.0
_GAMMA_TOLERANCE = 0.05  # relative


class _Rows(NamedTuple):
    dt: Array
    current: Array
    voltage: Array  # NaN where it is not to be fitted
    state: Array  # before the first row


def fit_per_breakpoint(
    linear: Diagram, records: Sequence[NamedRecord], gamma: str | None
) -> tuple[Diagram, dict[float, float]]:
    """The model refined from its linear fit, and the RMS error in volts at each value of `gamma` that was tried."""
    fitter = _Fitter(linear, records)
    tried: dict[float, dict[str, Array]] = {}
    errors: dict[float, float] = {}
    if gamma is None:
        return fitter.model_with(fitter.sweep({})), errors

    def error_at(logarithm: float) -> float:
        value = float(np.exp(logarithm))
        tried[value] = fitter.sweep({gamma: np.array([value])})
        errors[value] = rms(fitter.errors(tried[value], fitter.whole))
        return errors[value]

    bounds = np.log([MIN_GAMMA, linear.parameters()[gamma].bounds[1]])
    minimize_scalar(error_at, bounds=bounds, method="bounded", options={"xatol": _GAMMA_TOLERANCE})
    return fitter.model_with(tried[min(errors, key=errors.__getitem__)]), errors


class _Fitter:
    def __init__(self, linear: Diagram, records: Sequence[NamedRecord]) -> None:
        self.records, self.breakpoints = records, linear[TABLES[0]].axes["soc"]
        constant = [name for name in TABLES if not isinstance(linear[name], Table)]
        self.model = linear.with_values({name: self._table(linear[name]) for name in constant})
        self.bounds = np.transpose([self.model.parameters()[name].bounds for name in TABLES])
        self.runner = simulator(self.model.equations(), ["voltage", "soc"])
        self.starts = [record.start(linear) for record in records]
        self.whole = []
        for record, soc0 in zip(records, self.starts, strict=True):
            frame, current = record.frame, record.frame["current_a"].to_numpy()
            state = self.runner.start({"current": current}, soc0)
            self.whole.append(
                _Rows(intervals(frame["time_s"].to_numpy()), current, measured_voltage(frame), state)
            )
        runs = [self.runner.run(rows.dt, {"current": rows.current}, rows.state) for rows in self.whole]
        self.socs = [run.signals["soc"] for run in runs]

    def sweep(self, held: dict[str, Array]) -> dict[str, Array]:
        """One pass from full to empty, which is the order in which the tests meet the breakpoints."""
        values = held | {name: self.model[name].values.copy() for name in TABLES}
        for index in reversed(range(len(self.breakpoints))):
            if windows := self._windows(index, values):
                self._fit_one(index, values, windows)
        return values

    def errors(self, values: dict[str, Array], parts: Sequence[_Rows]) -> Array:
        parameters = self.runner.parameters(values)
        runs = (self.runner.run(rows.dt, {"current": rows.current}, rows.state, parameters) for rows in parts)
        return np.concatenate(
            [run.signals["voltage"] - rows.voltage for run, rows in zip(runs, parts, strict=True)]
        )

    def model_with(self, values: dict[str, Array]) -> Diagram:
        fitted = self.model.with_values(
            {name: self._table(each) if name in TABLES else float(each[0]) for name, each in values.items()}
        )
        fitted.description = f"Fitted a breakpoint at a time to {', '.join(r.name for r in self.records)}."
        fitted.provenance = {
            "method": "per-breakpoint",
            "rms_error_v": rms(self.errors(values, self.whole)),
            "error": describe_error(fitted, [record.frame for record in self.records], self.starts),
        }
        return fitted

    def _fit_one(self, index: int, values: dict[str, Array], windows: Sequence[_Rows]) -> None:
        used = ~np.isnan(np.concatenate([rows.voltage for rows in windows]))

        def residuals(trial: Array) -> Array:
            for name, value in zip(TABLES, trial, strict=True):
                values[name][index] = value
            return 1e3 * self.errors(values, windows)[used]

        # The optimiser's steps are slow to leave a start that lies exactly on a bound.
        margin = 0.01 * np.array(_SCALES)
        first = np.clip(
            [values[name][index] for name in TABLES], self.bounds[0] + margin, self.bounds[1] - margin
        )
        residuals(least_squares(residuals, first, bounds=self.bounds, x_scale=_SCALES, ftol=1e-4).x)

    def _windows(self, index: int, values: dict[str, Array]) -> list[_Rows]:
        """The rows on which a breakpoint has weight, from the state that the values so far lead to."""
        parameters, windows = self.runner.parameters(values), []
        for rows, soc in zip(self.whole, self.socs, strict=True):
            weight = np.interp(soc, self.breakpoints, np.arange(len(self.breakpoints)) == index)
            inside = (weight > 0) & ~np.isnan(rows.voltage)
            if inside.any():
                first, last = np.flatnonzero(inside)[[0, -1]]
                before = self.runner.run(
                    rows.dt[:first], {"current": rows.current[:first]}, rows.state, parameters
                )
                part, voltage = slice(first, last + 1), np.where(inside, rows.voltage, np.nan)
                windows.append(_Rows(rows.dt[part], rows.current[part], voltage[part], before.state))
        return windows

    def _table(self, values: float | Array) -> Table:
        return Table(np.broadcast_to(values, self.breakpoints.shape), soc=self.breakpoints)
