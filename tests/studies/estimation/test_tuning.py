"""The defaults that a filter takes from its model and from the record."""

import math

import numpy as np
import pandas as pd
import pytest

from ecmblocks import Arrhenius, EcmWarning, Table, estimate, kalman_filter, load, simulate
from ecmblocks.blocks import Function
from ecmblocks.studies.estimation import FILTERS
from ecmblocks.studies.simulation.model_error import describe_error
from ecmblocks.studies.simulation.spread import parameter_spread

CELL = load("ecm")
TIME = np.arange(0.0, 1500, 5)
DATA = simulate(CELL, pd.DataFrame({"time_s": TIME, "current_a": 3 * np.sin(TIME / 50) ** 3}), soc0=0.6)


def with_fit(cell, **table):
    cell = cell.with_values({})
    cell.provenance = table
    return cell


@pytest.mark.parametrize("kind", FILTERS)
@pytest.mark.parametrize(("parallel", "series"), [(30, 1), (1, 4)])
def test_a_scaled_cell_on_a_scaled_record_gives_the_same_estimate(kind, parallel, series):
    ocv = CELL["ocv.voltage"]
    values = {name: CELL[name] * series / parallel for name in ("r0.r", "rc1.r", "rc2.r")}
    values |= {"counter.capacity": 3 * parallel, "ocv.voltage": ocv.with_values(series * ocv.values)}
    scaled = DATA.assign(current_a=parallel * DATA["current_a"], voltage_v=series * DATA["voltage_v"])
    found = estimate(CELL.with_values(values), scaled, filter=kind, soc0=0.7, voltage_std=0.001 * series)
    expected = estimate(CELL, DATA, filter=kind, soc0=0.7)
    np.testing.assert_allclose(found[["soc", "soc_std"]], expected[["soc", "soc_std"]], rtol=1e-4)


@pytest.mark.parametrize(("fitted", "used"), [(3, 500), (2000, 2000), (1e5, 5000)])
def test_the_robust_filters_sizes_are_those_of_the_manual(fitted, used):
    error = {"rest_v": 0.004, "instant": 0.1, "relaxing": 0.0, "lag": 0.04, "time_s": fitted}
    block = kalman_filter(
        with_fit(CELL.with_values({"ocv.voltage": Table([3.2, 4.2], soc=[0, 1])}), error=error)
    )
    expected = {
        "rest_error": math.hypot(0.002, 0.0044),
        "bias_error": math.hypot(0.004, 0.0044),
        "charge_error": math.hypot(0.004, 0.037),
        "instant_error": math.hypot(0.1, 0.15),
        "relaxing_error": 0.15,
        "lag_error": math.hypot(0.04, 0.06),
        "error_time": used,
    }
    assert {name: block[name] for name in expected} == pytest.approx(expected, rel=0.01)


def test_the_robust_filter_trusts_the_voltage_less_where_the_fit_was_poor():
    error = {"rest_v": 0.004, "rms_v": {"soc": [0, 1], "values": [0.03, 0.002]}}
    block = kalman_filter(with_fit(CELL.with_values({"ocv.voltage": 3.7}), error=error))
    assert block["rest_error"](soc=[0, 1]) == pytest.approx(np.hypot([0.03, 0.004], 0.0044), rel=0.01)
    assert block["bias_error"] == pytest.approx(math.hypot(0.002, 0.0044), rel=0.01)
    assert block.net_hysteresis and not kalman_filter(CELL).net_hysteresis
    assert not kalman_filter(with_fit(CELL, error={"rest_v": 0.001})).net_hysteresis
    assert not kalman_filter(with_fit(CELL, error={"rest_v": 0.004, "reversed": 0.6})).net_hysteresis


def test_a_fit_records_how_much_of_its_charge_went_to_and_fro():
    for back, share in ((0, 0), (1, 0.5)):
        record = pd.DataFrame({"time_s": np.arange(3000.0), "current_a": np.tile([3.0, -back], 1500)})
        described = describe_error(CELL, [simulate(CELL, record)], [1.0])
        assert described["reversed"] == pytest.approx(share, abs=0.02)


def test_an_ekf_allows_for_an_offset_unless_its_tuning_is_the_papers():
    fitted = with_fit(CELL, error={"rest_v": 0.004})
    assert kalman_filter(fitted, filter="adaptive")["offset_std"] == pytest.approx(0.03)
    assert kalman_filter(fitted, filter="adaptive", voltage_error=0)["offset_std"] == 0
    assert kalman_filter(CELL, filter="constant")["offset_std"] == 0


def test_a_tracked_capacity_is_not_counted_as_an_error_too():
    assert kalman_filter(CELL, track=["r0.r"])["capacity_std"] == 0.08
    assert kalman_filter(CELL, track=["counter.capacity"])["capacity_std"] == 0


def test_the_constant_noise_is_that_at_the_given_temperature():
    cell = load("rint").with_values({"r0.r": Table([0.5, 0.1], temperature=[0, 20])})
    known = {"spread": {"r0.r": 0, "ocv.voltage": 0}, "current_std": 1, "temperature_std": 0}
    cold = kalman_filter(cell, filter="constant", inputs={"temperature": 0}, **known)
    assert cold.measurement_noise == pytest.approx(0.5**2 + 0.001**2)


def test_the_constant_noise_has_the_rc_pairs_charged():
    """After long enough at 2 A for a quick pair to settle, an error in its resistance is one of 2 A times that."""
    cell = with_fit(CELL.with_values({"rc1.tau": 0.1}), error={"currents_a": [2.0]})
    spread = dict.fromkeys(cell.parameters(), 0) | {"rc1.r": 0.01}
    block = kalman_filter(cell, filter="constant", spread=spread, current_std=0)
    assert block.measurement_noise == pytest.approx(0.02**2 + 0.001**2, rel=1e-3)


def test_a_fits_spread_follows_the_arrhenius_law():
    cell = with_fit(CELL.with_values({"r0.r": Arrhenius(0.02, 30_000)}), std={"r0.r": 0.01})
    colder = math.exp(30_000 / 8.314462 * (1 / 273.15 - 1 / 298.15))
    assert parameter_spread([cell])["r0.r"](temperature=0) == pytest.approx(0.01 * colder, rel=1e-4)


def test_a_spread_over_a_signal_inside_the_cell_becomes_its_rms():
    cell = load("ecm")
    cell.add("swelling", Function("soc**2", output="strain"))
    cells = [cell.with_values({"r0.r": Table(r, strain=[0, 1])}) for r in ([0.02, 0.02], [0.021, 0.027])]
    assert parameter_spread(cells)["r0.r"] == pytest.approx(0.005 / math.sqrt(2))


@pytest.mark.parametrize(
    ("kind", "rows", "meant", "other"),
    [
        ("adaptive", slice(None), {"rested": 3600}, {"rested": 0}),
        ("adaptive", slice(15, None), {"rested": 0}, {"rested": 3600}),
        ("robust", slice(None), {"soc0": 0.5, "soc0_std": 1}, {"soc0": 0.5}),
        ("constant", slice(None), {"period": 5}, {"period": 1}),
    ],
)
@pytest.mark.filterwarnings("ignore:.*under load:ecmblocks.EcmWarning")
def test_defaults_that_follow_from_the_record(kind, rows, meant, other):
    found, same, different = (estimate(CELL, DATA[rows], filter=kind, **each) for each in ({}, meant, other))
    assert found.equals(same) and not found.equals(different)


def test_the_papers_timing_counts_a_rows_current_after_it():
    data = pd.DataFrame({"time_s": [0, 360, 720], "current_a": [3.0, 0, 0], "voltage_v": np.nan})
    with pytest.warns(EcmWarning, match="only counts charge"):
        found = estimate(CELL, data, filter="adaptive", soc0=0.7, timing="paper")
    np.testing.assert_allclose(found["soc"], [0.7, 0.6, 0.6])


def test_a_cold_record_warns_even_if_the_model_has_no_temperature():
    with pytest.warns(EcmWarning, match="temperature runs from -10"):
        estimate(with_fit(CELL, range={"temperature": [24, 26]}), DATA.assign(temperature_c=-10.0))
