import numpy as np
import pandas as pd
import pytest
from hypothesis import Phase, given, settings
from hypothesis import strategies as st
from scipy.optimize import brentq

from ecmblocks import (
    EcmWarning,
    ModelError,
    Series,
    Table,
    in_parallel,
    in_series,
    load,
    simulate,
    virtual_cells,
)
from ecmblocks.blocks import OCV, PowerDrive, RCPair, ResistanceDrive, Resistor, VoltageDrive

# A failure compiles its own diagnosis, so shrinking one would take minutes.
NO_SHRINKING = settings(phases=[Phase.generate])
CELLS = {
    "ecmh": (load("ecmh"), 1),
    "virtual": (virtual_cells(1)[0], 1),
    "2s2p": (in_series([in_parallel([load("ecmh"), load("rint")])] * 2), 2),
}


def demand(name, values, dt=1.0):
    return pd.DataFrame({"time_s": dt * np.arange(len(values)), name: np.array(values, dtype=float)})


def test_under_the_papers_timing_the_current_is_the_smaller_root_of_a_quadratic():
    cell = Series(ocv=OCV(voltage=3.7), r0=Resistor(r=0.03), rc=RCPair(r=0.02, tau=8))
    powers = [10, 40, -25, 0, 80, -300, 5]
    run = simulate(PowerDrive(cell), demand("power_w", powers, 2), timing="paper")
    branch, expected = 0.0, []
    for power in powers:
        source = 3.7 - 0.02 * branch
        expected.append((source - np.sqrt(source**2 - 4 * 0.03 * power)) / (2 * 0.03))
        branch += (expected[-1] - branch) * (1 - np.exp(-2 / 8))
    np.testing.assert_allclose(run["current_a"], expected, atol=1e-10)


@pytest.mark.parametrize("timing", ["cycler", "paper"])
def test_a_resistance_that_depends_on_current(timing):
    knots, values = [-20, 0, 5, 20], [0.02, 0.05, 0.03, 0.025]
    cell = Series(ocv=OCV(voltage=3.7), r0=Resistor(r=Table(values, current=knots)))
    powers = [-60, -3, 0, 1, 17, 55, 100]
    run = simulate(PowerDrive(cell), demand("power_w", powers), timing=timing)
    expected = [
        brentq(lambda i, p=p: i * (3.7 - np.interp(i, knots, values) * i) - p, -50, 60) for p in powers
    ]
    np.testing.assert_allclose(run["current_a"], expected, atol=1e-9)


def test_too_much_power_is_limited_to_the_maximum_and_flagged_with_its_time():
    cell = Series(ocv=OCV(voltage=4), r0=Resistor(r=0.1))
    with pytest.warns(EcmWarning, match=r"At 20 s.*limited.*2 of 5 rows"):
        run = simulate(PowerDrive(cell), demand("power_w", [0, 39.9, 41, 1e9, 30], 10))
    np.testing.assert_allclose(run["current_a"], [0, 19, 20, 20, 10])


@pytest.mark.filterwarnings("ignore::ecmblocks.EcmWarning")
@pytest.mark.parametrize("timing", ["cycler", "paper"])
@pytest.mark.parametrize("name", CELLS)
@NO_SHRINKING
@given(
    powers=st.lists(st.one_of(st.floats(-2, 2), st.floats(-300, 2000)), min_size=1, max_size=12),
    dt=st.sampled_from([0, 0.1, 1, 60, 600]),
    soc=st.floats(0, 1),
)
def test_any_demand_is_met_or_limited_and_never_gives_nan(name, timing, powers, dt, soc):
    data = demand("power_w", powers, dt).assign(current_a=0.0)
    run = simulate(CELLS[name][0], data, drive="power", soc0=soc, timing=timing)
    assert np.isfinite(run.to_numpy()).all()
    delivered = (run["current_a"] * run["voltage_v"]).to_numpy()
    short = ~np.isclose(delivered, powers, rtol=1e-6, atol=1e-6)
    assert (delivered[short] < np.array(powers)[short]).all()
    if timing == "cycler":  # a charge held blindly until the next row can leave any unloaded voltage
        assert (run["voltage_v"][short] < 2.5 * CELLS[name][1]).all()


@pytest.mark.filterwarnings("ignore::ecmblocks.EcmWarning")
@pytest.mark.parametrize("name", CELLS)
@NO_SHRINKING
@given(volts=st.floats(2.6, 4.2), period=st.sampled_from([0.1, 10, 600]), soc=st.floats(0, 1))
def test_any_voltage_is_held(name, volts, period, soc):
    cell, series = CELLS[name]
    sentence = f"Hold at {volts * series} V for {20 * period} s"
    run = simulate(cell, protocol=sentence, period=period, soc0=soc)
    np.testing.assert_allclose(run["voltage_v"][1:], volts * series, atol=1e-7)


def test_a_held_voltage_gives_the_exponential_current_of_a_linear_cell():
    cell = load("rint").with_values({"ocv.voltage": Table([3, 4], soc=[0, 1])})
    run = simulate(VoltageDrive(cell), demand("setpoint", [3.6] * 6000, 0.1), soc0=0.5)
    np.testing.assert_allclose(run["current_a"], -5 * np.exp(-run["time_s"] / (0.02 * 3 * 3600)), rtol=1e-3)


def test_a_load_resistor_divides_the_voltage():
    cell = Series(ocv=OCV(voltage=4), r0=Resistor(r=0.1))
    run = simulate(ResistanceDrive(cell), demand("load", [0, 0.9, 3.9]))
    np.testing.assert_allclose(run["current_a"], [40, 4, 1])


def test_only_a_cell_can_be_driven():
    with pytest.raises(ModelError, match="output 'voltage'"):
        PowerDrive(Resistor())
