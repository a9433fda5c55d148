"""The temperatures at which tests were run."""

from collections.abc import Iterable

import numpy as np
import pandas as pd

REFERENCE = 25.0  # degC
_SAME_LEVEL = 5.0  # K


def temperature_of(record: pd.DataFrame) -> float | None:
    """The temperature that the cell had for most of a record."""
    for name in ("temperature_c", "ambient_c"):
        if name in record and record[name].notna().any():
            return float(record[name].median())
    return None


def levels(temperatures: Iterable[float | None]) -> list[float]:
    """One temperature for each group of tests that were run at about the same one."""
    known = np.sort([each for each in temperatures if each is not None])
    groups = np.split(known, np.flatnonzero(np.diff(known) > _SAME_LEVEL) + 1)
    return [round(float(group.mean()), 1) for group in groups if len(group)]
