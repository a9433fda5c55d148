"""Lab records: reading them as they come off a cycler, and writing tidy tables."""

from typing import Any

import numpy as np
import pandas as pd

from ecmblocks.diagrams.files import replacing

_NAMES = {
    "time_s": ("Time [s]", "Test Time / s", "Prog Time"),
    "current_a": ("Current [A]", "Current / A", "Current"),
    "voltage_v": ("Voltage [V]", "Voltage / V", "Voltage"),
    "temperature_c": ("Temperature [degC]", "Surface Temperature / degC", "Temperature"),
    "ambient_c": ("Ambient Temperature / degC",),
    "discharged_ah": ("Capacity [Ah]", "Net Capacity / Ah", "Capacity"),
}


def read(source: Any, **options: Any) -> pd.DataFrame:
    """A record with the package's column names, discharge positive."""
    if isinstance(source, pd.DataFrame):
        return source
    with open(source, encoding="latin-1") as file:
        lines = [file.readline() for _ in range(40)]
    top = next((n for n, line in enumerate(lines) if line.startswith("Time Stamp,")), 0)
    raw = pd.read_csv(source, skiprows=[*range(top), top + 1] if top else None, float_precision="round_trip")
    if "time_s" in raw:
        return raw
    if top:
        raw["Prog Time"] = pd.to_timedelta(raw["Prog Time"]).dt.total_seconds()
    frame = pd.DataFrame({ours: raw[n] for ours, names in _NAMES.items() for n in names if n in raw})
    frame["time_s"] -= frame["time_s"].iloc[0]
    frame["current_a"] = 0.0 - frame["current_a"]
    if "discharged_ah" in frame:
        counter = -frame["discharged_ah"].to_numpy()
        moved = np.where(counter[1:] == 0, 0, np.diff(counter))
        frame["discharged_ah"] = counter[0] + np.r_[0, np.cumsum(moved)]
    frame.attrs.update(source=str(source), notes=())
    return frame


def arrays(source: Any) -> dict[str, np.ndarray]:
    """The columns of `read(source)` as arrays."""
    return {name: column.to_numpy() for name, column in read(source).items()}


def write(frame: pd.DataFrame, path: Any, *, format: str | None = None) -> None:
    """Write a table atomically."""
    with replacing(path) as scratch:
        frame.to_csv(scratch, index=False)
