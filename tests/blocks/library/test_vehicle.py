import numpy as np
import pandas as pd
import pytest

from ecmblocks import Diagram, load, simulate
from ecmblocks.blocks import PowerDrive, Vehicle


def trace(time, speed):
    return pd.DataFrame({"time_s": np.array(time, dtype=float), "speed": speed, "speed_kmh": speed})


def test_cruising_power_is_drag_and_rolling_resistance():
    power = simulate(Vehicle(cells=100), trace([0, 1, 2], 108.0))["power_w"]
    wheels = (0.5 * 1.2 * 0.6 * 30**2 + 1800 * 9.81 * 0.01) * 30
    np.testing.assert_allclose(power, (wheels / 0.88 + 300) / 100)


@pytest.mark.parametrize("timing", ["cycler", "paper"])
def test_kinetic_energy_is_paid_for_and_partly_returned_however_the_trace_is_sampled(timing):
    car = Vehicle(
        drag_area=0, rolling_resistance=0, auxiliary_power=0, cells=1, efficiency=0.8, regeneration=0.5
    )
    time = np.array([0, 1, 1.5, 9, 10, 10, 14, 30])
    power = simulate(car, trace(time, [0, 5, 9, 60, 72, 72, 30, 0]), timing=timing)["power_w"].to_numpy()
    energy, kinetic = power[1:] * np.diff(time), 0.5 * 1800 * 20**2
    assert energy[energy > 0].sum() == pytest.approx(kinetic / 0.8)
    assert energy[energy < 0].sum() == pytest.approx(-kinetic * 0.8 * 0.5)


def test_it_drives_a_cell_in_one_diagram():
    car = Diagram(inputs={"speed": "km/h"})
    car.add("vehicle", Vehicle())
    car.add("cell", PowerDrive(load("ecm")))
    car.connect("speed", "vehicle.speed")
    car.connect("vehicle.power", "cell.power")
    car.output("voltage", "cell.voltage")
    car.output("current", "cell.current")
    speeds = trace(range(40), 50 + 20 * np.sin(np.arange(40) / 4))
    run = simulate(car, speeds, soc0=0.8)
    np.testing.assert_allclose(run["current_a"] * run["voltage_v"], simulate(Vehicle(), speeds)["power_w"])
