"""Small records of a cell that the paper's ECMh-opt can describe exactly, so that every answer is known."""

import shutil

import numpy as np
import pandas as pd
import pytest

import ecmblocks


def true_cell(scale=1.0):
    values = {"r0.r": 0.02 * scale, "rc1.r": 0.006, "rc1.tau": 8.0, "rc2.r": 0.012, "rc2.tau": 120.0}
    ocv = ecmblocks.Table([3.2, 4.2], soc=[0, 1])
    hysteresis = {
        "hysteresis.m": ecmblocks.Table([0, 0.02, 0.02, 0], soc=[0, 0.3, 0.7, 1]),
        "hysteresis.gamma": 80,
    }
    return ecmblocks.load("paper-ecmh").with_values(values | hysteresis | {"ocv.voltage": ocv})


def logged(cell, steps):
    """`steps` are a current, a duration and the time between rows."""
    current = np.concatenate(
        [[0], *(np.full(seconds // every, amperes) for amperes, seconds, every in steps)]
    )
    time = np.concatenate([[0], *(np.full(seconds // every, every) for _, seconds, every in steps)]).cumsum()
    run = ecmblocks.simulate(cell, pd.DataFrame({"time_s": time, "current_a": current}), soc0=1)
    return run[["time_s", "current_a", "voltage_v"]]


REST = [(0, 60, 4), (0, 840, 60)]
TESTS = {
    "ocv": [(0, 1800, 900)]
    + [(0.3, 1800, 900), (0, 3600, 900)] * 20
    + [(-0.3, 1800, 900), (0, 3600, 900)] * 20,
    "gitt": [(1.5, 60, 4), (1.5, 640, 40), *REST] * 10,
    "pulses": [(1.5, 60, 4), (1.5, 1020, 60), *REST, (-1.5, 60, 4), (-1.5, 300, 20), *REST] * 9,
    "drive": [(0, 10, 10)] + [(2.0, 60, 5), (-1.0, 20, 5), (1.0, 50, 5), (0, 30, 5)] * 60,
}


@pytest.fixture(scope="session")
def records(tmp_path_factory):
    folder = tmp_path_factory.mktemp("records")
    for name, scale in (("a", 1.0), ("b", 1.1)):
        for test, steps in TESTS.items():
            logged(true_cell(scale), steps).to_csv(folder / f"{name}-{test}.csv", index=False)
    true_cell().save(folder / "truth.toml")
    return folder


@pytest.fixture
def study(records, tmp_path):
    """Writes a study file, with these cells, beside a copy of the records."""
    shutil.copytree(records, tmp_path, dirs_exist_ok=True)

    def write(text="", cells="a"):
        for name in cells:
            text += (
                f'\n[cells.{name}]\nocv = "{name}-ocv.csv"\ndata = "{name}-gitt.csv"\n'
                f'charge_pulse = "{name}-pulses.csv"\nvalidation = "{name}-drive.csv"\n'
            )
        (tmp_path / "study.toml").write_text(text, encoding="utf-8")
        return tmp_path / "study.toml"

    return write
