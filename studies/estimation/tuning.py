"""A filter tuned for a model, from the model alone."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from ecmblocks.blocks.block import Block
from ecmblocks.blocks.errors import EcmError, ModelError, suggest
from ecmblocks.blocks.library.ekf import EKF
from ecmblocks.blocks.tables import Table, flat, number, slots
from ecmblocks.diagrams.files import FilePath
from ecmblocks.diagrams.loading import as_block
from ecmblocks.studies.estimation.constant_noise import average_noise
from ecmblocks.studies.estimation.spread import fit_table, parameter_spread

Models = Block | FilePath | Sequence[Block | FilePath]
FILTERS = ("robust", "adaptive", "constant")
_ROOM_TEMPERATURE = {"temperature": 25.0, "ambient": 25.0}


def as_blocks(model: Models) -> list[Block]:
    models = [as_block(each) for each in (model if isinstance(model, list | tuple) else [model])]  # type: ignore[arg-type]
    if not models:
        raise ModelError("A filter needs at least one model.")
    return models


def kalman_filter(
    model: Models,
    *,
    filter: str = "robust",
    track: Sequence[str] | Mapping[str, float] = (),
    spread: Mapping[str, float | Table] | None = None,
    interval: float = 1.0,
    inputs: Mapping[str, float] | None = None,
    **settings: Any,
) -> Block:
    """The filter block for a model."""
    if filter not in FILTERS:
        raise EcmError(f"There is no filter '{filter}'. {suggest(filter, FILTERS)}")
    models = as_blocks(model)
    cell = models[0]
    one_c = _capacity(cell)
    if not isinstance(track, Mapping):
        track = dict.fromkeys([track] if isinstance(track, str) else track, 0.2)
    given = {
        "current_std": 0.002 * one_c,
        "earlier_current": 0.5 * one_c,
        "track": dict(track) or None,
    } | settings
    adaptive = EKF(cell, spread=parameter_spread(models) | dict(spread or {}), **given)
    if filter != "constant":
        return adaptive
    if number(interval, "The interval") <= 0:
        raise ModelError("The interval between rows must be positive.")
    currents = fit_table(cell, "error").get("currents_a", np.linspace(-0.5, 1, 7) * one_c)
    process, measurement = average_noise(adaptive, currents, interval, _ROOM_TEMPERATURE | dict(inputs or {}))
    return EKF(cell, **{"process_noise": process, "measurement_noise": measurement} | given)


def _capacity(cell: Block) -> float:
    found = [p.value for p in cell.parameters().values() if p.role == "capacity"]
    return float(flat(next(slots("", found[0]))[1]).mean()) if found else 1.0
