"""What is measured in a new process: imports, the first result, and a whole fit."""

import tempfile
from collections.abc import Iterator
from importlib.util import find_spec

from comparisons.measuring import Row, Unavailable, duration, lab_file, python

FIRST_RESULT = """
import time
from ecmblocks import simulate
from comparisons.workloads import drive_cycle, tabled_cell
cycle = drive_cycle(hours=1, rate=1)
start = time.process_time()
simulate(tabled_cell(), cycle, soc0=0.95)
print(time.process_time() - start)
"""


def first_result() -> Iterator[Row]:
    seconds = min(float(python("-c", FIRST_RESULT).output) for _ in range(3))
    yield Row(
        "A new diagram to its first result, after import", duration(seconds), "", "", "0.2 s", seconds <= 0.2
    )


def start_up() -> Iterator[Row]:
    if not find_spec("pybamm"):
        raise Unavailable("PyBaMM is not installed")

    def least(*arguments: str) -> float:
        return min(python(*arguments).seconds for _ in range(4))

    theirs = least("-c", "import pybamm")
    for work, arguments, target in [
        ("`import ecmblocks`", ("-c", "import ecmblocks"), 4),
        ("`ecmblocks --help`", ("-m", "ecmblocks", "--help"), 4),
        (
            "`from ecmblocks import simulate`, which loads pandas and LLVM",
            ("-c", "from ecmblocks import simulate"),
            None,
        ),
    ]:
        ours = least(*arguments)
        result = f"{theirs / ours:.1f} times faster"
        beside = f"`import pybamm`: {duration(theirs)}"
        yield Row(
            work,
            duration(ours),
            beside,
            result,
            f"{target} times" if target else "",
            theirs >= target * ours if target else None,
        )


def default_fit() -> Iterator[Row]:
    slow, pulses = lab_file("lg-hg2/25c/c20.csv"), lab_file("lg-hg2/25c/hppc.csv")
    with tempfile.TemporaryDirectory() as folder:
        command = [
            "-m",
            "ecmblocks",
            "fit",
            "ecmh",
            "--ocv",
            slow,
            "--data",
            pulses,
            "--out",
            f"{folder}/hg2.toml",
        ]
        seconds, megabytes, _ = min(python(*command) for _ in range(2))
    yield Row(
        "The default `ecmh` fit on HG2, whole process",
        f"{duration(seconds)}, {megabytes:.0f} MB",
        "",
        "",
        "10 s and 700 MB",
        seconds <= 10 and megabytes <= 700,
    )
