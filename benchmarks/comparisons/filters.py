"""The adaptive EKF beside the same filter on filterpy."""

import runpy
from collections.abc import Iterator
from pathlib import Path

import numpy as np

import ecmblocks
from comparisons.measuring import Row, duration, timed
from comparisons.workloads import SOC0, drive_cycle

FILTERPY_ROWS = 4000


def compare() -> Iterator[Row]:
    reference = runpy.run_path(str(Path(__file__).parents[2] / "tests/blocks/library/filterpy_ekf.py"))
    adaptive = reference["package_filter"]()
    record = ecmblocks.simulate(adaptive.cell, drive_cycle(hours=5, rate=10), soc0=SOC0).drop(columns="soc")
    record["voltage_v"] += np.random.default_rng(0).normal(0, 0.002, len(record))
    head = [record[name].to_numpy()[:FILTERPY_ROWS] for name in ("time_s", "current_a", "voltage_v")]
    theirs, expected = timed(lambda: reference["run"](*head, 0.85), 5)
    ours, result = timed(lambda: ecmblocks.simulate(adaptive, record, soc0=0.85), 15)
    ours, theirs = ours / len(record), theirs / FILTERPY_ROWS
    gap = np.abs(result["soc"].to_numpy()[:FILTERPY_ROWS] - expected[0]).max()
    yield Row(
        "Adaptive EKF, a step",
        duration(ours),
        f"filterpy: {duration(theirs)}",
        f"{theirs / ours:,.0f} times faster; SOC within {gap:.0e}",
        "200 times",
        theirs >= 200 * ours and gap < 1e-6,
    )
