import numpy as np
import pandas as pd
import pytest
from scipy.integrate import solve_ivp

from ecmblocks import Series, load, simulate
from ecmblocks.blocks import OCV, CoulombCounter, Hysteresis, Resistor, Thermal


def held(current, seconds, dt=1.0):
    return pd.DataFrame({"time_s": np.arange(0, seconds + dt / 2, dt), "current_a": current})


def test_constant_heat_gives_the_first_order_rise_from_ambient():
    cell = Series(ocv=OCV(voltage=3.7), r0=Resistor(r=0.05), thermal=Thermal(heat_capacity=40, resistance=5))
    run = simulate(cell, held(4.0, 900, dt=30), inputs={"ambient": 10})
    rise = 4**2 * 0.05 * 5 * (1 - np.exp(-run["time_s"] / 200))
    np.testing.assert_allclose(run["temperature_c"], 10 + rise, atol=1e-9)


def test_electrical_energy_lost_over_a_closed_cycle_is_stored_or_shed_as_heat():
    model = load("ecmh-thermal")
    time = np.arange(0, 4000, 0.1)
    current = np.select([time == 0, time < 900.05, time < 1800.05], [0, 6.0, -6.0], 0)
    run = simulate(
        model, pd.DataFrame({"time_s": time, "current_a": current}), soc0=0.8, inputs={"ambient": 20}
    )
    rise = run["temperature_c"].to_numpy() - 20
    lost = -np.sum(run["current_a"] * run["voltage_v"]) * 0.1  # from the terminals alone
    shed = np.trapezoid(rise, time) / model["thermal.resistance"]
    assert run["soc"].iloc[-1] == pytest.approx(0.8)
    assert rise.max() > 5
    assert shed + model["thermal.heat_capacity"] * rise[-1] == pytest.approx(lost, rel=1e-3)


def test_hysteresis_alone_warms_the_cell():
    cell = Series(
        counter=CoulombCounter(capacity=3),
        ocv=OCV(voltage=3.3),
        hysteresis=Hysteresis(m=0.02),
        thermal=Thermal(heat_capacity=50, resistance=1000),
    )
    run = simulate(cell, held(3.0, 600), soc0=0.9, initial={"hysteresis.h": -1}, inputs={"ambient": 25})
    assert run["temperature_c"].iloc[-1] - 25 == pytest.approx(60 * (1 - np.exp(-600 / 50_000)))


@pytest.mark.parametrize(("dt", "tolerance"), [(1, 0.01), (300, 0.15)])
def test_arrhenius_feedback_and_reversible_heat_match_an_ode_solver(dt, tolerance):
    model = load("ecmh-thermal").with_values({"thermal.entropic": 2e-4})
    for name in ("rc1", "rc2", "hysteresis"):
        model.remove(name)

    def slope(_, t):
        kelvin = t + 273.15
        r0 = 0.02 * np.exp(20_000 / 8.314462618 * (1 / kelvin - 1 / 298.15))
        return (81 * r0 - 9 * kelvin * 2e-4 - t / 10) / 50

    run = simulate(model, held(9.0, 900, dt), inputs={"ambient": 0})
    truth = solve_ivp(slope, (0, 900), [0.0], t_eval=run["time_s"], rtol=1e-9).y[0]
    np.testing.assert_allclose(run["temperature_c"], truth, atol=tolerance)
