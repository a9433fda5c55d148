"""The size of exported C, and what float costs it in accuracy."""

import ctypes
import subprocess
import tempfile
from collections.abc import Iterator
from pathlib import Path

import numpy as np

import ecmblocks
from comparisons.measuring import Row, duration, gcc, timed
from comparisons.workloads import SOC0, drive_cycle, tabled_cell
from ecmblocks.blocks import Block

DRIVER = """
#include "m.h"
int state_bytes(void) { return sizeof(m_state); }
void replay(int rows, double soc0, const double *current, const double *voltage, double *soc) {
    m_state state; m_inputs in = {0}; m_outputs out;
    for (int k = 0; k < rows; k++) {
        in.current = current[k];
#ifdef FILTER
        in.voltage = voltage[k];
#endif
        if (!k) m_init(&state, soc0, &in);
        m_step(&state, k ? 0.1 : 0, &in, &out);
        soc[k] = out.soc;
    }
}
"""


def sizes() -> Iterator[Row]:
    cell = tabled_cell()
    record = ecmblocks.simulate(cell, drive_cycle(hours=18, rate=10), soc0=SOC0).drop(columns="soc")
    record["voltage_v"] += np.random.default_rng(0).normal(0, 0.002, len(record))
    current, voltage = record["current_a"].to_numpy(), record["voltage_v"].to_numpy()
    for kind in (None, "constant", "adaptive", "robust"):
        block = ecmblocks.kalman_filter(cell, filter=kind, period=0.1) if kind else cell
        expected = ecmblocks.simulate(block, record, soc0=SOC0)["soc"].to_numpy()
        for precision, allowed in (("double", 1e-9), ("float", 5e-4)):
            library, flash = _built(block, precision, is_filter=bool(kind))
            soc = np.empty(len(record))
            arguments = len(soc), ctypes.c_double(SOC0), current.ctypes, voltage.ctypes, soc.ctypes
            seconds, _ = timed(lambda library=library, arguments=arguments: library.replay(*arguments), 2)
            gap = np.abs(soc - expected).max()
            yield Row(
                f"C for {f'the {kind} filter' if kind else '`ecmh` with tables'} in {precision}, 18 h at 10 Hz",
                f"{flash:,} bytes of code and tables, {library.state_bytes()} of state, "
                f"{duration(seconds / len(soc))} a step",
                "the simulator",
                f"SOC within {gap:.0e}",
                f"{allowed:.0e}",
                gap < allowed,
            )


def _built(block: Block, precision: str, is_filter: bool) -> tuple[ctypes.CDLL, int]:
    """Compiled for size, without libm."""
    with tempfile.TemporaryDirectory() as name:
        folder = Path(name)
        ecmblocks.export(block, out=folder, name="m", precision=precision)
        (folder / "driver.c").write_text(DRIVER)
        gcc(
            "-Os",
            "-std=c99",
            "-fPIC",
            "-fno-asynchronous-unwind-tables",
            "-c",
            folder / "m.c",
            "-o",
            folder / "m.o",
        )
        gcc(
            "-O2",
            "-shared",
            "-fPIC",
            *["-DFILTER"] * is_filter,
            folder / "driver.c",
            folder / "m.o",
            "-o",
            folder / "m.so",
            "-lm",
        )
        listed = subprocess.run(["size", folder / "m.o"], capture_output=True, text=True, check=True).stdout
        return ctypes.CDLL(str(folder / "m.so")), sum(map(int, listed.splitlines()[1].split()[:2]))
