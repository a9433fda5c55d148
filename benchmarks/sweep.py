"""The time and memory of a sweep of one-hour runs at 1 Hz, against the compiled loop alone.

python benchmarks/sweep.py
"""

import time
import tracemalloc

import numpy as np
import pandas as pd

from ecmblocks import load, sweep
from ecmblocks.solvers.simulator import simulator

RUNS = 10_000
SECONDS = np.arange(3601.0)
DRIVE = pd.DataFrame({"time_s": SECONDS, "current_a": 2 + 3 * np.sin(SECONDS / 40)})


def monte_carlo(samples, jobs):
    return sweep(
        "ecmh",
        given={"data": DRIVE},
        random={
            f"{name}.factor": {"lognormal": [1, 0.03]} for name in ("r0.r", "rc2.tau", "counter.capacity")
        },
        samples=samples,
        results=["min(voltage)", "end(soc)", "integral(voltage * current)"],
        jobs=jobs,
    )


def loop_alone():
    runner, inputs = simulator(load("ecmh").equations()), {"current": DRIVE["current_a"].to_numpy()}
    start, dt = runner.start(inputs, 1.0), np.ones(len(SECONDS))
    began = time.process_time()
    for _ in range(RUNS):
        runner.run(dt, inputs, start)
    return time.process_time() - began


def peak_megabytes(samples):
    tracemalloc.start()
    monte_carlo(samples, jobs=1)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    return peak / 1e6


def main():
    monte_carlo(1, jobs=1)
    began = time.process_time()
    monte_carlo(RUNS, jobs=1)
    cpu = time.process_time() - began
    print(
        f"{RUNS:,} runs on one core: {cpu:.2f} s of CPU, {cpu / loop_alone():.2f} times the compiled loop alone"
    )
    began = time.perf_counter()
    monte_carlo(RUNS, jobs=None)
    print(
        f"on all cores, with the start of their processes: {time.perf_counter() - began:.2f} s by the clock"
    )
    few, many = peak_megabytes(RUNS // 10), peak_megabytes(RUNS)
    print(f"peak memory: {few:.1f} MB for {RUNS // 10:,} runs, and {many:.1f} MB for {RUNS:,}")


if __name__ == "__main__":
    main()
