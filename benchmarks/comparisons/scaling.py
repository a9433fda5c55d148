"""How a fit's cost grows with its data. The records are simulated, with 1 mV of noise."""

import json
import resource
import sys
from collections.abc import Callable, Iterator

import numpy as np
import pandas as pd

import ecmblocks
from comparisons.measuring import Row, duration, in_turn, python, timed
from comparisons.workloads import SOC0, tabled_cell
from ecmblocks import Diagram

FEWER_POINTS = 3000


def record(time: np.ndarray, current: np.ndarray) -> pd.DataFrame:
    frame = ecmblocks.simulate(tabled_cell(), pd.DataFrame({"time_s": time, "current_a": current}), soc0=SOC0)
    frame["voltage_v"] += np.random.default_rng(1).normal(0, 1e-3, len(time))
    return frame.drop(columns="soc")


def first_guess() -> Diagram:
    """The built-in model, with the OCV and M that a slow test would give."""
    truth = tabled_cell()
    return ecmblocks.load("ecmh").with_values({name: truth[name] for name in ("ocv.voltage", "hysteresis.m")})


def jumping(points: int) -> pd.DataFrame:
    """The current turns at every row, so that no two rows merge into one time point."""
    swings = np.random.default_rng(0).uniform(0.5, 3, points) * (-1) ** np.arange(points)
    slow = np.repeat(np.random.default_rng(2).normal(0, 2, points // 50), 50)
    return record(np.arange(float(points)), swings + slow - slow.mean() + 2.4 * 3600 / points)


def fit_in_this_process(points: int) -> None:
    """Prints the cost of the fit alone, beyond that of the imports and of a small fit before it."""
    options = {"soc0": SOC0, "guard": False, "breakpoints": {"*.r": 11, "*.tau": 11}}
    ecmblocks.fit(first_guess(), jumping(FEWER_POINTS)[:100], **options | {"breakpoints": 1})
    data, before = jumping(points), resource.getrusage(resource.RUSAGE_SELF).ru_maxrss
    seconds, fitted = timed(lambda: ecmblocks.fit(first_guess(), data, **options), 1)
    added = (resource.getrusage(resource.RUSAGE_SELF).ru_maxrss - before) / (
        1e6 if sys.platform == "darwin" else 1e3
    )
    print(json.dumps([seconds, added, fitted.provenance["rms_error_v"]]))


def time_points() -> Iterator[Row]:
    def cost(points: int) -> list[float]:
        return json.loads(
            python("-c", f"from comparisons import scaling; scaling.fit_in_this_process({points})").output
        )

    few, many = min(cost(FEWER_POINTS) for _ in range(2)), cost(10 * FEWER_POINTS)
    time, memory = many[0] / few[0], many[1] / few[1]
    yield Row(
        f"NLP fit at {10 * FEWER_POINTS:,} time points: its time, and the memory that it adds",
        f"{duration(many[0])}, {many[1]:.0f} MB",
        f"at {FEWER_POINTS:,}: {duration(few[0])}, {few[1]:.0f} MB",
        f"{time:.1f} and {memory:.1f} times; errors {1e3 * many[2]:.2f} and {1e3 * few[2]:.2f} mV",
        "12 times",
        time <= 12 and memory <= 12 and max(few[2], many[2]) < 1.1e-3,
    )


def logging_rate() -> Iterator[Row]:
    def fit_at(rate: int) -> Callable[[], Diagram]:
        # In each of 24 hours: a discharge pulse, a charge pulse and a move down in SOC, with rests between.
        hour = np.repeat([0, 6, 0, -3, 0, 1.5, 0], np.array([60, 10, 300, 10, 300, 240, 2680]) * rate)
        current = np.append(0, np.tile(hour, 24))
        data = record(np.arange(len(current)) / rate, current)
        return lambda: ecmblocks.fit(first_guess(), data, soc0=SOC0)

    fits = fit_at(1), fit_at(10)
    errors = [1e3 * fit().provenance["rms_error_v"] for fit in fits]
    slow, fast = in_turn(*fits, rounds=4)
    yield Row(
        "Default fit of a 24 h pulse test logged at 10 Hz",
        duration(fast),
        f"at 1 Hz: {duration(slow)}",
        f"{fast / slow:.2f} times its time; errors {errors[1]:.2f} and {errors[0]:.2f} mV",
        "about the same (1.5 times)",
        fast <= 1.5 * slow and max(errors) < 1.5,
    )
