"""The public call beside a loop written in C by hand."""

import ctypes
import tempfile
from collections.abc import Iterator
from functools import partial
from pathlib import Path

import numpy as np

import ecmblocks
from comparisons.measuring import Row, duration, gcc, in_turn
from comparisons.workloads import SOC0, drive_cycle, tabled_cell


def compare() -> Iterator[Row]:
    cell, cycle = tabled_cell(), drive_cycle(hours=18, rate=10)
    with tempfile.TemporaryDirectory() as folder:
        gcc(
            "-O2",
            "-shared",
            "-fPIC",
            Path(__file__).with_name("hand_loop.c"),
            "-o",
            f"{folder}/loop.so",
            "-lm",
        )
        library = ctypes.CDLL(f"{folder}/loop.so")

    def packed(*addresses: str) -> np.ndarray:
        grid = cell[addresses[0]].axes["soc"]
        return np.array([grid, np.append(1 / np.diff(grid), 0), *(cell[each].values for each in addresses)])

    fine, coarse = (
        packed("ocv.voltage", "hysteresis.m"),
        packed("r0.r", "rc1.r", "rc2.r", "rc1.tau", "rc2.tau"),
    )
    time, current = (cycle[name].to_numpy() for name in ("time_s", "current_a"))
    numbers = [ctypes.c_double(each) for each in (SOC0, cell["counter.capacity"], cell["hysteresis.gamma"])]
    tables = fine.shape[1], fine.ctypes, coarse.shape[1], coarse.ctypes

    def by_hand() -> np.ndarray:
        voltage, soc = np.empty(len(time)), np.empty(len(time))
        library.simulate(
            len(time), time.ctypes, current.ctypes, *numbers, *tables, voltage.ctypes, soc.ctypes
        )
        return voltage

    public = partial(ecmblocks.simulate, cell, cycle, soc0=SOC0)
    ours, theirs = in_turn(public, by_hand, rounds=15, runs=(2, 2))
    gap, each = np.abs(public()["voltage_v"] - by_hand()).max(), ours / len(time)
    yield Row(
        "Simulate `ecmh` with seven tables, 18 h at 10 Hz, through the public call",
        f"{duration(each)} a sample",
        f"C by hand: {duration(theirs / len(time))}",
        f"{ours / theirs:.2f} times its time; voltages within {gap:.0e} V",
        "2 times, and 150 ns",
        ours <= 2 * theirs and each <= 150e-9 and gap < 1e-9,
    )
