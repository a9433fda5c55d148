import numpy as np
import pandas as pd
import pytest

from ecmblocks import Diagram, ModelError, load, simulate
from ecmblocks.blocks import Loop, PIController, Switch


def test_a_constant_error_gives_a_step_and_a_ramp():
    time = np.array([0, 1, 2.5, 7])
    run = simulate(
        PIController(kp=2, ki=0.5), pd.DataFrame({"time_s": time, "setpoint": 4.0, "measured": 1.0})
    )
    np.testing.assert_allclose(run["out"], 3 * (2 + 0.5 * time))


def test_it_leaves_its_limit_as_soon_as_the_error_turns():
    data = pd.DataFrame({"time_s": [0.0, 1000, 1001], "setpoint": [1, 1, -1.0], "measured": 0.0})
    run = simulate(PIController(kp=1, ki=0.5, lower=-3, upper=3), data)
    np.testing.assert_allclose(run["out"], [1, 3, 3 - 0.5 - 1])


def test_crossed_limits_are_refused():
    with pytest.raises(ModelError, match="above 'upper'"):
        PIController(lower=1, upper=0).equations()


def test_a_limited_controller_in_a_loop_is_a_cc_cv_charger():
    charger = Diagram(inputs={"setpoint": "V"})
    charger.add("cell", load("ecm"))
    charger.add("control", PIController(kp=-200, ki=-50, lower=-3, upper=0))
    charger.add("loop", Loop())
    charger.connect("setpoint", "control.setpoint")
    charger.connect("cell.voltage", "control.measured")
    charger.connect("control.out", "loop.input")
    charger.connect("loop.out", "cell.current")
    charger.output("soc", "cell.soc")
    run = simulate(charger, pd.DataFrame({"time_s": np.arange(3600.0), "setpoint": 4.1}), soc0=0.3)
    ideal = simulate("ecm", protocol=["Charge at 3 A until 4.1 V", "Hold at 4.1 V for 1 hour"], soc0=0.3)
    np.testing.assert_allclose(run["soc"], np.interp(run["time_s"], ideal["time_s"], ideal["soc"]), atol=5e-4)


def test_switch():
    data = pd.DataFrame({"time_s": [0.0, 1, 2], "control": [29, 30, 31], "on": 5.0, "off": [1, 2, 3]})
    assert simulate(Switch(threshold=30), data)["out"].tolist() == [1, 2, 5]
