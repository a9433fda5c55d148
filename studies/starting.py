"""The SOC at which a record starts."""

import logging
import warnings
from collections.abc import Callable, Mapping

import numpy as np

from ecmblocks.blocks.equations import Equations
from ecmblocks.blocks.errors import DataError, EcmWarning
from ecmblocks.blocks.tables import Array, number
from ecmblocks.solvers.simulator import simulator

log = logging.getLogger(__name__)

# A cell that has rested after a full charge has relaxed a little below the top of its OCV curve.
NEARLY_FULL = 0.985
# Fractions of the cell's voltage: 15 mV and 0.6 V at 4 V.
_VOLTAGE_DOUBT = 0.004
_FOREIGN_VOLTAGE = 0.15


def checked_soc(soc: float) -> float:
    soc = number(soc, "The starting SOC")
    if not 0 <= soc <= 1:
        hint = f" For {soc:g} %, give {soc / 100:g}." if 1 < soc <= 100 else ""
        raise DataError(f"SOC runs from 0 to 1, so the starting SOC cannot be {soc:g}.{hint}")
    return soc


def infer_soc(
    cell: Equations, inputs: Mapping[str, Array], voltage: Array, source: str = "the data"
) -> float:
    """The SOC at which the model gives the voltage at the end of the record's opening rest. It is reported."""
    current = inputs["current"]
    loaded = np.abs(current) > 0.002 * np.abs(current).max()
    opening = int(np.argmax(loaded)) if loaded.any() else len(current)
    usable = np.flatnonzero(~np.isnan(voltage[: max(opening, 1)]))
    if not len(usable):
        raise DataError(
            f"The first voltage of {source} is missing, so its starting SOC is unknown. Give --soc0."
        )
    row, runner = usable[-1], simulator(cell, ["voltage"])
    at_rest = {name: values[row : row + 1] for name, values in inputs.items()} | {"current": np.zeros(1)}
    as_logged = at_rest | {"current": current[row : row + 1]}

    def model_voltage(soc: float, at: Mapping[str, Array] = as_logged) -> float:
        return runner.replay(np.zeros(1), at, runner.start(at, soc)).signals["voltage"][0]

    measured, empty, full = voltage[row], model_voltage(0), model_voltage(1)
    if not empty - 2 * _FOREIGN_VOLTAGE * full < measured < (1 + _FOREIGN_VOLTAGE) * full:
        raise DataError(
            f"The first voltage of {source} is {measured:.3f} V, but the model spans {empty:.2f} to {full:.2f} V. "
            "Is it from a pack, or from another kind of cell?"
        )
    doubt = _VOLTAGE_DOUBT * full
    low, soc, high = (_invert(model_voltage, measured + shift) for shift in (-doubt, 0, doubt))
    soc = 1.0 if soc > NEARLY_FULL else round(soc, 4)
    log.info("starting SOC of %s: %.3f, inferred from %.3f V", source, soc, measured)
    if abs(model_voltage(soc) - model_voltage(soc, at_rest)) > doubt:
        warnings.warn(
            f"The starting SOC of {source}, {soc:.2f}, is a rough guess: it starts under load. Give --soc0.",
            EcmWarning,
            stacklevel=3,
        )
    elif high - low > 0.15:
        warnings.warn(
            f"The starting SOC of {source} could be anywhere from {low:.2f} to {high:.2f}: the OCV is flat at "
            f"{measured:.3f} V. Give --soc0.",
            EcmWarning,
            stacklevel=3,
        )
    return soc


def _invert(voltage_at: Callable[[float], float], voltage: float) -> float:
    low, high = 0.0, 1.0
    for _ in range(16):
        middle = (low + high) / 2
        low, high = (middle, high) if voltage_at(middle) < voltage else (low, middle)
    return (low + high) / 2
