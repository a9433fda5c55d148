import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import stats

from ecmblocks import ModelError
from ecmblocks.blocks import Sensor
from ecmblocks.solvers.simulator import simulator


def readings(sensor, rows=50_000, value=0.0, timing="cycler", **numbers):
    runner = simulator(sensor.equations(), timing=timing)
    inputs = {"input": value}
    return runner.run(np.ones(rows), inputs, runner.start(inputs, 1), runner.parameters(numbers)).signals[
        "out"
    ]


def test_noise_is_white_and_gaussian_about_the_offset():
    found = (readings(Sensor(noise=0.01, offset=0.05), value=2.0) - 2.05) / 0.01
    assert stats.kstest(found, "norm").pvalue > 0.001
    for series in (found, found**2):
        assert max(abs(np.corrcoef(series[lag:], series[:-lag])[0, 1]) for lag in range(1, 20)) < 0.02


def test_a_seed_repeats_and_other_seeds_are_independent():
    streams = np.array([readings(Sensor(noise=1, seed=seed)) for seed in range(8)])
    np.testing.assert_array_equal(readings(Sensor(noise=1, seed=3), timing="paper"), streams[3])
    for series in (streams, streams**2):
        assert np.abs(np.corrcoef(series) - np.eye(8)).max() < 0.02


@given(st.floats(-100, 100), st.sampled_from([0.001, 0.25, 5.0]))
def test_rounding_gives_the_nearest_step(value, resolution):
    [found] = readings(Sensor(), 1, value, resolution=resolution)
    assert abs(found - value) <= resolution / 2 + 1e-12
    assert found / resolution == pytest.approx(round(found / resolution))


def test_the_default_sensor_is_perfect():
    assert (readings(Sensor(), value=3.7123456) == 3.7123456).all()


@pytest.mark.parametrize("settings", [{"seed": 1.5}, {"seed": "one"}, {"noise": -1}])
def test_bad_settings_are_named(settings):
    with pytest.raises(ModelError, match=next(iter(settings))):
        Sensor(**settings)
