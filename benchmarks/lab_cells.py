"""The measured cells that the fit is scored on, each with the tests that its lab ran."""

from dataclasses import dataclass, field
from functools import cache
from pathlib import Path

import numpy as np
import pandas as pd
from lab_data import DATA, require

import ecmblocks

TEMPERATURES = {"25c": "25", "40c": "40", "0c": "0", "minus10c": "-10"}
# An OCV table says nothing of the capacity.
TABLE_CAPACITIES = {"tue_lfp": 3.6862, "tue_nmc_temp": 2.8734}


@cache
def read(name: str) -> pd.DataFrame:
    record = ecmblocks.read(require(name)).drop(columns="soc_true", errors="ignore")
    record.attrs["source"] = name  # the built-in models record these short names
    return record


@dataclass(frozen=True)
class Case:
    """The files of one fit, and of its checks, within DATA."""

    ocv: list[str]
    data: list[str]
    checks: list[str]
    values: dict[str, float] = field(default_factory=dict)
    cells_in_series: int = 1  # errors are per 4 V

    def model(self) -> ecmblocks.Diagram:
        return ecmblocks.load("ecmh").with_values(self.values)

    def sources(self) -> list[pd.DataFrame | Path]:
        return [DATA / name if "table" in name else read(name) for name in self.ocv]

    def fit(self, model: ecmblocks.Diagram | None = None, **options: object) -> ecmblocks.Diagram:
        return ecmblocks.fit(model or self.model(), list(map(read, self.data)), ocv=self.sources(), **options)

    def errors(self, model: ecmblocks.Diagram, true_start: bool = False) -> np.ndarray:
        """For each check, the RMS error in mV over every row, and over the rows above 10 % SOC."""
        rows = []
        for name in self.checks:
            record, truth = read(name), true_soc(name)
            soc0 = (1.0 if truth is None else min(truth[0], 1.0)) if true_start else None
            run = ecmblocks.simulate(model, record, soc0=soc0)
            squares = (1e3 * (run["voltage_v"] - record["voltage_v"]) / self.cells_in_series) ** 2
            rows.append([squares.mean(), squares[(run["soc"] if truth is None else truth) > 0.1].mean()])
        return np.sqrt(rows)


@cache
def true_soc(name: str) -> np.ndarray | None:
    if not name.startswith(("cells/", "more-cells/")):
        return None
    table = pd.read_csv(DATA / name)
    return np.interp(read(name)["time_s"], table["time_s"] - table["time_s"][0], table["soc_true"])


def _cases(folder: str) -> dict[str, Case]:
    def files(cell: str, *patterns: str) -> list[str]:
        found = (path for pattern in patterns for path in (DATA / folder / cell).glob(pattern))
        return sorted(f"{folder}/{cell}/{path.name}" for path in found)

    return {
        cell: Case(
            files(cell, "slow*", "ocv_table*"),
            files(cell, "fit*"),
            files(cell, "check*"),
            {"counter.capacity": TABLE_CAPACITIES[cell]} if cell in TABLE_CAPACITIES else {},
            3 if cell == "lead_acid" else 1,
        )
        for cell in sorted(path.name for path in require(folder).iterdir())
    }


def eight_cells() -> dict[str, Case]:
    return _cases("cells")


def fourteen_cases() -> dict[str, Case]:
    return eight_cells() | _cases("more-cells")


def hg2(folders: str | list[str], *names: str) -> list[str]:
    return [f"lg-hg2/{each}/{name}.csv" for each in np.atleast_1d(folders) for name in names]


def a123(*names: str) -> list[str]:
    return [f"a123-lfp/{name}.bdf.csv" for name in names]


def m50(*names: str) -> list[str]:
    return [f"lg-m50-simulated/cell_a/{name}.bdf.csv" for name in names]


CYCLES = hg2("25c", "us06", "udds", "la92")
HG2 = Case(hg2("25c", "c20"), hg2("25c", "hppc"), CYCLES)
HG2_PULSES_ALONE = Case([], HG2.data, CYCLES)
HG2_FOUR_TEMPERATURES = Case(*(hg2(list(TEMPERATURES), name) for name in ("c20", "hppc", "la92")))
A123 = Case(a123("c30_discharge", "c30_charge"), a123("dynamic_50"), a123("dynamic_20", "udds"))
M50_SIMULATED = Case(m50("gitt_ocv"), m50("gitt", "gitt_charge_pulse"), m50("wltp"))


def geometric_mean(values: object) -> np.ndarray:
    return np.exp(np.log(values).mean(axis=0))
