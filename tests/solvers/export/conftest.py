import numpy as np
import pandas as pd
import pytest

import ecmblocks
from ecmblocks import Series, Table
from ecmblocks.blocks.library.coulomb_counter import CoulombCounter
from ecmblocks.blocks.library.hysteresis import Hysteresis
from ecmblocks.blocks.library.ocv import OCV
from ecmblocks.blocks.library.rc_pair import RCPair
from ecmblocks.blocks.library.resistor import Resistor


@pytest.fixture(scope="session")
def tabled_cell():
    """Makes a 3 Ah cell whose resistances triple toward empty. Keywords replace, add or (None) remove blocks."""
    soc = np.linspace(0, 1, 11)

    def table(middle):
        return Table(middle * (1 + 2 * np.exp(-5 * soc) + 0.2 * np.sin(9 * soc)), soc=soc)

    def make(voltage_form=False, **changes):
        form = {"state": "voltage"} if voltage_form else {}
        blocks = {
            "counter": CoulombCounter(capacity=3),
            "ocv": OCV(voltage=ecmblocks.load("rint")["ocv.voltage"]),
            "r0": Resistor(r=table(0.02)),
            "rc1": RCPair(r=table(0.006), tau=table(3), **form),
            "rc2": RCPair(r=table(0.012), tau=table(60), **form),
            "hysteresis": Hysteresis(m=table(0.012), gamma=40, **form),
        } | changes
        return Series("cell", **{name: block for name, block in blocks.items() if block is not None})

    return make


@pytest.fixture(scope="session")
def drive_cycle():
    """Makes a cycle of random currents, each held for `hold` rows, that draws `mean` amperes."""

    def make(rows, dt=1.0, mean=1.5, spread=3.0, hold=10):
        levels = np.random.default_rng(0).normal(0, spread, rows // hold + 1)
        current = np.repeat(levels - levels.mean() + mean, hold)[:rows]
        return pd.DataFrame({"time_s": dt * np.arange(rows), "current_a": np.r_[0, current[:-1]]})

    return make
