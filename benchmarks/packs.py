"""How long packs take to compile, and what a row costs per cell against a cell alone.

python benchmarks/packs.py
"""

import time

import numpy as np
import pandas as pd

from ecmblocks import in_parallel, in_series, load, simulate

ROWS = 10_000


def pack(series, parallel):
    """Of ecmh cells that all differ, so that no two share their arithmetic."""
    cell, random = load("ecmh"), np.random.default_rng(0)

    def varied():
        return cell.with_values(
            {"counter.capacity": random.normal(3, 0.05), "r0.r": random.normal(0.02, 0.001)}
        )

    groups = [
        varied() if parallel == 1 else in_parallel([varied() for _ in range(parallel)]) for _ in range(series)
    ]
    return groups[0] if series == 1 else in_series(groups)


def measure(series, parallel, drive):
    """CPU seconds from nothing to the first result, and for each row of each cell after that."""
    seconds = np.arange(float(ROWS))
    current = 3.0 * parallel * np.sin(seconds / 40)
    data = pd.DataFrame({"time_s": seconds, "current_a": current, "power_w": 3.7 * series * current})
    began = time.process_time()
    model = pack(series, parallel)
    simulate(model, data[:2], drive=drive, soc0=0.7)
    compiled = time.process_time()
    simulate(model, data, drive=drive, soc0=0.7)
    return compiled - began, (time.process_time() - compiled) / (ROWS * series * parallel)


def main():
    measure(2, 1, "current")  # pays for the imports
    _, alone = measure(1, 1, "current")
    print("pack    drive     build and compile   a cell's row   against one cell")
    for series, parallel in ((1, 1), (12, 1), (96, 1), (1, 16), (96, 2)):
        for drive in ("current", "power"):
            compiling, row = measure(series, parallel, drive)
            print(
                f"{f'{series}s{parallel}p':<8}{drive:<10}{compiling:>15.2f} s{row * 1e9:>12.0f} ns{row / alone:>19.1f}"
            )


if __name__ == "__main__":
    main()
