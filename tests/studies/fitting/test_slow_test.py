import numpy as np
import pytest

from ecmblocks import DataError, EcmWarning, fit
from ecmblocks.studies.fitting.inputs.evidence import read_records
from ecmblocks.studies.fitting.inputs.slow_test import slow_test

MIDDLE = np.linspace(0.25, 0.75, 11)
DOWN, UP = [(0, 60), (0.15, 72_000), (0, 3600)], [(-0.15, 72_000), (0, 600)]


def analyse(*frames, **options):
    return slow_test(read_records(frames, "slow test"), **options)


@pytest.mark.parametrize("timing", ["cycler", "paper"])
def test_gitt_gives_capacity_ocv_and_m_though_the_charge_stops_short(truth, measure, timing):
    steps = [(0, 60), *50 * [(0.3, 720), (0, 1800)], *46 * [(-0.3, 720), (0, 1800)]]
    found = analyse(measure(truth, steps, dt=60, noise=0, timing=timing), timing=timing)
    assert found.capacity == pytest.approx(3) and found.currents == (0, 0)
    assert found.ocv(soc=MIDDLE) == pytest.approx(truth["ocv.voltage"](soc=MIDDLE), abs=7e-4)
    assert found.hysteresis(soc=MIDDLE) == pytest.approx(truth["hysteresis.m"](soc=MIDDLE), abs=3e-4)


def test_a_continuous_test_in_one_file_or_two_or_with_a_charge_that_counts_too_much(truth, measure):
    whole = measure(truth, DOWN + UP, dt=60, noise=0)
    down, up = whole[whole["time_s"] < 75_000], whole[whole["time_s"] >= 75_000]
    lossy = up.assign(current_a=1.07 * up["current_a"])
    for found in (analyse(whole), analyse(up, down), analyse(down, lossy)):
        assert found.capacity == pytest.approx(3)
        assert found.ocv(soc=MIDDLE) == pytest.approx(truth["ocv.voltage"](soc=MIDDLE), abs=3e-4)


def test_the_resistive_drop_is_not_taken_for_hysteresis(truth, measure, pulses):
    slow, expected = measure(truth, DOWN + UP, dt=60, noise=0), truth["hysteresis.m"](soc=MIDDLE)
    assert analyse(slow).hysteresis(soc=MIDDLE) == pytest.approx(expected + 0.15 * 0.048, abs=3e-4)
    fitted = fit("ecmh", measure(truth, pulses), ocv=slow, guard=False, method="linear")
    assert fitted["hysteresis.m"](soc=MIDDLE) == pytest.approx(expected, abs=1.2e-3)  # of a 7.2 mV drop


def test_a_cold_cell_counts_against_the_reference_capacity(truth, measure):
    warm = measure(truth, DOWN + UP, dt=60, noise=0, temperature_c=24.0)
    cold = measure(
        truth, [(0, 60), (0.15, 64_800), (0, 3600), (-0.15, 64_800)], dt=60, noise=0, temperature_c=0.0
    )
    found = analyse(cold, warm)
    assert found.capacity == pytest.approx(3) and found.ocv.axes["temperature"].tolist() == [0, 24]
    assert found.ocv(soc=MIDDLE, temperature=0) == pytest.approx(truth["ocv.voltage"](soc=MIDDLE), abs=1e-3)


def test_slow_tests_that_fall_short(truth, measure, pulses):
    with pytest.warns(EcmWarning, match=r"no charge branch.*hysteresis\.m"):
        fit("ecmh", measure(truth, pulses), ocv=measure(truth, DOWN, dt=60), method="linear", guard=False)
    with pytest.warns(EcmWarning, match="runs at 1 C"):
        analyse(measure(truth, [(0, 10), (3, 3590)], dt=10))
    with pytest.raises(DataError, match="no discharge or charge"):
        analyse(measure(truth, [(0, 600)], dt=60, soc0=0))
    with pytest.raises(DataError, match="check --sign"):
        analyse(measure(truth, UP, dt=60, soc0=0).assign(current_a=0.15))
    with pytest.warns(EcmWarning, match="SOC runs from -1.*slow test"):
        fit(
            "ecmh",
            measure(truth, pulses),
            ocv=measure(truth, [(0, 60), (0.15, 30_000), (-0.15, 30_000)], dt=60),
            method="linear",
        )


def test_a_charge_at_only_one_temperature_puts_no_step_in_the_ocv(truth, measure):
    warm = measure(truth, DOWN + UP, dt=60, noise=0, temperature_c=25.0)
    found = analyse(warm, measure(truth, DOWN, dt=60, noise=0, temperature_c=0.0))
    assert found.hysteresis is None
    assert found.ocv(soc=MIDDLE, temperature=25) == pytest.approx(
        found.ocv(soc=MIDDLE, temperature=0), abs=1e-5
    )
