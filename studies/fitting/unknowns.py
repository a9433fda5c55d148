"""What a fit searches for, as one vector."""

from collections.abc import Mapping
from dataclasses import dataclass

import numpy as np

from ecmblocks.blocks.members import Bounds
from ecmblocks.blocks.tables import Array, Table, flat


@dataclass(frozen=True)
class Free:
    """A parameter slot, or a record's starting state, that the fit moves."""

    value: float | Table
    bounds: Bounds
    unit: str | None = None
    role: str | None = None


class Unknowns:
    def __init__(self, free: Mapping[str, Free]) -> None:
        self.free = dict(free)
        parts = [flat(each.value) for each in free.values()]
        ends = np.cumsum([0, *map(len, parts)]).tolist()
        self.places = {slot: slice(a, b) for slot, a, b in zip(free, ends, ends[1:], strict=False)}
        self.size = ends[-1]
        self.lower, self.upper = (
            np.repeat([each.bounds[side] for each in free.values()], np.diff(ends)).astype(float)
            for side in (0, 1)
        )
        self.first = np.clip(np.concatenate([[], *parts]), self.lower, self.upper)

    def values(self, vector: Array) -> dict[str, Array]:
        return {slot: vector[place] for slot, place in self.places.items()}

    def scales(self, vector: Array) -> Array:
        """A typical size for each unknown, even for one that is now zero."""
        scales = np.empty(self.size)
        for slot, place in self.places.items():
            sizes = [np.abs(vector[place]).mean(), 0.1 * np.abs(self.first[place]).mean()]
            scales[place] = max(sizes) or min(0.01 * np.ptp(self.free[slot].bounds), 1.0)
        return scales

    def ocv_tables(self) -> dict[str, tuple[tuple[int, ...], int]]:
        """The tables that must rise with SOC: their shapes, and which axis is SOC."""
        return {
            slot: (free.value.values.shape, list(free.value.axes).index("soc"))
            for slot, free in self.free.items()
            if free.role == "ocv" and isinstance(free.value, Table) and "soc" in free.value.axes
        }

    def mask(self, slots: list[str]) -> Array:
        chosen = np.zeros(self.size, dtype=bool)
        for slot in slots:
            chosen[self.places[slot]] = True
        return chosen
