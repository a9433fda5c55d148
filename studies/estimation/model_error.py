"""What the filters need to know of a fit: how wrong the model is, and under what loads it was fitted."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
import pandas as pd

from ecmblocks.blocks.block import Block

_CURRENT_LEVELS = 40


def describe_error(
    model: Block,
    records: Sequence[pd.DataFrame],
    soc0s: Sequence[float],
    *,
    inputs: Mapping[str, float] | None = None,
    timing: str = "cycler",
) -> dict[str, Any]:
    """The [fit.error] table of a model file, from the records that the model was fitted on."""
    current = np.concatenate([record["current_a"] for record in records])
    levels = np.quantile(current, (np.arange(_CURRENT_LEVELS) + 0.5) / _CURRENT_LEVELS)
    return {"currents_a": [float(f"{level:.3g}") for level in levels]}
