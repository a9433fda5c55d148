"""The simulated cell and the cycle that the comparisons share."""

import tempfile
from copy import copy
from typing import Any

import numpy as np
import pandas as pd

import ecmblocks
from ecmblocks import Diagram, Table

SOC0 = 0.95


def tabled_cell(name: str = "ecmh") -> Diagram:
    """A built-in model with tables for everything: OCV and M on 101 breakpoints, each R and tau on 11."""
    cell, fine, coarse = ecmblocks.load(name), np.linspace(0, 1, 101), np.linspace(0, 1, 11)
    tables = {"ocv.voltage": Table(cell["ocv.voltage"](soc=fine), soc=fine)}
    for address in cell.parameters().keys() & {
        "hysteresis.m",
        "r0.r",
        "rc1.r",
        "rc1.tau",
        "rc2.r",
        "rc2.tau",
    }:
        soc = fine if address == "hysteresis.m" else coarse
        tables[address] = Table(cell[address] * (1 + np.exp(-4 * soc)), soc=soc)
    return cell.with_values(tables)


def in_voltage_form(cell: Diagram) -> Diagram:
    """With the states that PyBaMM and thevenin have."""
    changed = copy(cell)
    for name in cell.blocks.keys() & {"rc1", "rc2", "hysteresis"}:
        changed.replace(name, cell.blocks[name].rebuilt({"state": "voltage"}))
    return changed


def drive_cycle(hours: float, rate: float) -> pd.DataFrame:
    """A current that wanders over about ten seconds, and draws 2.4 Ah in all."""
    time = np.arange(round(3600 * hours * rate) + 1) / rate
    knots = np.arange(0, time[-1] + 10, 10)
    current = np.interp(time, knots, np.random.default_rng(0).normal(0, 2, len(knots)))
    return pd.DataFrame({"time_s": time, "current_a": current - current.mean() + 2.4 / hours})


def exported(cell: Diagram, peer: str) -> dict[str, Any]:
    """The names in the file that `export` writes for a peer."""
    with tempfile.TemporaryDirectory() as folder:
        [path] = ecmblocks.export(cell, to=peer, out=folder)
        names: dict[str, Any] = {}
        exec(path.read_text(encoding="utf-8"), names)
    return names
