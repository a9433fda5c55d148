"""A picture of a simulation."""

from collections.abc import Mapping, Sequence

import pandas as pd
from numpy.typing import ArrayLike

from ecmblocks.blocks.symbolic.tables import Array
from ecmblocks.studies.reporting.plots import INK, Figure, legend, shade, subplots, trace

_LABELS = {"current_a": "Current (A)", "soc": "SOC", "temperature_c": "Temperature (°C)"}
# A pack gives each of these over its cells, as min_voltage, mean_voltage, max_voltage and so on.
_SPREADS = {
    "voltage": "Cell voltage (V)",
    "current": "Cell current (A)",
    "soc": "Cell SOC",
    "temperature": "Cell (°C)",
}
_ENDS = {"min": "lowest", "mean": "mean", "max": "highest"}
_MAX_EXTRAS = 8

Panel = tuple[str, Mapping[str, ArrayLike]]  # the label of its axis, and its traces by name


def plot_simulation(
    result: pd.DataFrame, measured: Array | None = None, extras: Sequence[str] = ()
) -> Figure:
    """Voltage, its error where it was `measured`, current, SOC, temperature and the `extras` columns."""
    panels: list[Panel] = []
    if measured is not None:
        panels.append(("Voltage (V)", {"measured": measured, "model": result["voltage_v"]}))
        panels.append(("Error (mV)", {"model": 1000 * (result["voltage_v"] - measured)}))
    elif "voltage_v" in result:
        panels.append(("Voltage (V)", {"model": result["voltage_v"]}))
    panels += [(label, {"model": result[name]}) for name, label in _LABELS.items() if name in result]
    for quantity, label in _SPREADS.items():
        names = {word: f"{prefix}_{quantity}" for prefix, word in _ENDS.items()}
        if all(name in extras for name in names.values()):
            panels.append((label, {word: result[name] for word, name in names.items()}))
            extras = [name for name in extras if name not in names.values()]
    panels += [(name, {"model": result[name]}) for name in extras[:_MAX_EXTRAS]]
    bands: dict[str, tuple[ArrayLike, ArrayLike]] = {}
    if "voltage_std_v" in result:
        bands["Voltage (V)"] = result["voltage_v"], 3 * result["voltage_std_v"]
        bands["Error (mV)"] = 0.0, 3000 * result["voltage_std_v"]
    return plot_panels(result["time_s"].to_numpy(), panels, bands)


def plot_panels(
    time: Array, panels: Sequence[Panel], bands: Mapping[str, tuple[ArrayLike, ArrayLike]] = {}
) -> Figure:
    """Panels above each other, on one axis of time. `bands` has the middle and 3 sigma of some, by their label."""
    scale, unit = next(
        (each for each in ((3600, "h"), (60, "min")) if time[-1] - time[0] >= 3 * each[0]), (1, "s")
    )
    figure, grid = subplots(len(panels), sharex=True, squeeze=False, height=1 + 1.6 * len(panels))
    for axes, (label, traces) in zip(grid[:, 0], panels, strict=True):
        for name, values in traces.items():
            trace(axes, time / scale, values, label=name, **({"color": INK} if name == "measured" else {}))
        if label in bands:
            shade(axes, time / scale, *bands[label], label="3 sigma")
        axes.set_ylabel(label)
        if len(traces) > 1 or label in bands:
            legend(axes)
    grid[-1, 0].set_xlabel(f"Time ({unit})")
    figure.align_ylabels()
    return figure
