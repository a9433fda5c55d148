import numpy as np
import pandas as pd
import pytest

from ecmblocks import (
    Arrhenius,
    DataError,
    EcmError,
    EcmWarning,
    Table,
    estimate,
    kalman_filter,
    load,
    simulate,
)
from ecmblocks.blocks import Hysteresis, RCPair
from ecmblocks.studies.estimation import FILTERS
from ecmblocks.studies.simulation.model_error import describe_error
from ecmblocks.studies.simulation.spread import parameter_spread

CELL = load("ecmh")


def record(cell=CELL, soc0=0.7, rows=2000, **columns):
    current = np.repeat(np.random.default_rng(0).normal(0.3, 2, rows // 10), 10)
    current[:10] = 0
    return simulate(
        cell, pd.DataFrame({"time_s": np.arange(rows), "current_a": current, **columns}), soc0=soc0
    )


DATA = record()


@pytest.mark.parametrize("kind", FILTERS)
def test_a_row_for_each_row_and_the_true_soc_with_no_guess(kind):
    found = estimate("ecmh", DATA.drop(columns="soc"), filter=kind)
    assert list(found) == ["time_s", "current_a", "voltage_v", "soc", "soc_std"]
    np.testing.assert_array_equal(found[["time_s", "current_a"]], DATA[["time_s", "current_a"]])
    np.testing.assert_allclose(found["soc"][300:], DATA["soc"][300:], atol=0.005)
    np.testing.assert_allclose(found["voltage_v"][300:], DATA["voltage_v"][300:], atol=0.005)


@pytest.mark.parametrize("kind", ["robust", "adaptive"])
def test_the_measured_temperature_is_followed_and_doubt_in_it_widens_the_band(kind):
    ocv = CELL["ocv.voltage"]
    over_both = Table(ocv.values[:, None] + [-0.02, 0.02], soc=ocv.axes["soc"], temperature=[-10, 40])
    cell = CELL.with_values({"r0.r": Arrhenius(0.02, 30_000), "ocv.voltage": over_both})
    data = record(cell, temperature_c=np.linspace(-5, 35, 2000))
    sure, unsure = (estimate(cell, data, filter=kind, temperature_std=std) for std in (0, 15))
    np.testing.assert_array_equal(sure["temperature_c"], data["temperature_c"])
    np.testing.assert_allclose(sure["soc"][300:], data["soc"][300:], atol=0.005)
    assert unsure["soc_std"].iloc[-1] > 1.1 * sure["soc_std"].iloc[-1]


def test_the_ekf_tracks_a_resistance():
    found = estimate(CELL, record(CELL.with_values({"r0.r": 0.026})), filter="adaptive", track=["r0.r"])
    assert found["r0.r"].iloc[0] == 0.02
    assert found["r0.r"].iloc[-1] == pytest.approx(0.026, rel=0.01)
    assert found["r0.r_std"].iloc[-1] < 0.1 * found["r0.r_std"].iloc[0]


def test_the_spread_of_several_cells_is_their_standard_deviation():
    tables = [Table([0.02, 0.03], soc=[0, 1]), Table([0.024, 0.02, 0.03], soc=[0, 0.5, 1]), 0.022]
    cells = [CELL.with_values({"r0.r": r, "rc1.tau": tau}) for r, tau in zip(tables, (1, 2, 3), strict=True)]
    spread = parameter_spread(cells)
    assert spread.keys() == {"r0.r", "rc1.tau"} and spread["rc1.tau"] == 1
    expected = np.std([[0.02, 0.025, 0.03], [0.024, 0.02, 0.03], [0.022] * 3], axis=0, ddof=1)
    np.testing.assert_allclose(spread["r0.r"](soc=[0, 0.5, 1]), expected)
    assert kalman_filter(cells, filter="adaptive").cell == cells[0]


def test_the_spread_of_one_cell_is_its_fits_with_a_floor_or_the_users():
    cell = load("ecmh")
    cell.provenance = {"std": {"r0.r": {"soc": [0, 1], "values": [0.004, 1e-6]}}}
    spread = kalman_filter(cell, filter="adaptive", spread={"rc1.r": 0.123}).spread
    np.testing.assert_allclose(spread["r0.r"].values, [0.004, 0.05 * 0.02])
    assert spread["rc1.r"] == 0.123 and spread["counter.capacity"] == pytest.approx(0.03)


def test_the_constant_noise_is_the_mean_of_the_adaptive_one():
    cell = load("rint").with_values({"ocv.voltage": Table([3, 4], soc=[0, 1])})
    cell.provenance = {"error": {"currents_a": [0, 3.0, -1.0]}}
    sizes = {"r0.r": 0.002, "ocv.voltage": 0.004, "counter.capacity": 0.06}
    block = kalman_filter(cell, filter="constant", spread=sizes, current_std=0.1, voltage_std=0.003, period=2)
    mean_square = 10 / 3
    assert block.measurement_noise == pytest.approx(
        0.003**2 + 0.004**2 + (0.02 * 0.1) ** 2 + 0.002**2 * mean_square
    )
    each_row = (2 / 10_800) ** 2 * (0.1**2 + 0.02**2 * mean_square)
    assert 2 * block.process_noise["counter.z"]["counter.z"] == pytest.approx(each_row, rel=1e-9, abs=0)


def test_the_error_of_a_fit_is_measured_and_tunes_the_robust_filter():
    rng, rows = np.random.default_rng(1), 30_000
    current = np.repeat(rng.choice([0, 0, -3, 3.1], rows // 10), 10)
    data = simulate(CELL, pd.DataFrame({"time_s": np.arange(rows), "current_a": current}), soc0=0.6)
    # Errors of 4 mV and of a tenth of R0's drop, which both hold for 40 s: an autocorrelation with area 20 s.
    slow, share = np.repeat(rng.normal(size=(2, rows // 40)), 40, axis=1)
    data["voltage_v"] += 0.004 * slow + 0.1 * share * 0.02 * current
    error = describe_error(CELL, [data], [0.6])
    assert (error["rest_v"], error["instant"]) == pytest.approx((0.004, 0.1), rel=0.15)
    assert 10 < error["time_s"] < 30 and error["relaxing"] < 0.1
    assert (min(error["currents_a"]), np.median(error["currents_a"]), max(error["currents_a"])) == (
        -3,
        0,
        3.1,
    )

    def last_std(**changes):
        cell = load("ecmh")
        cell.provenance = {"error": error | changes}
        return estimate(cell, DATA)["soc_std"].iloc[-1]

    poor = {"soc": [0, 1], "values": [0.03, 0.03]}
    assert last_std(rest_v=0.03, rms_v=poor) > 2 * last_std()


def test_with_no_voltage_it_counts_charge_and_warns():
    blind = DATA.assign(voltage_v=np.nan)
    with pytest.warns(EcmWarning, match="only counts charge"):
        np.testing.assert_allclose(estimate(CELL, blind, soc0=0.7, filter="adaptive")["soc"], DATA["soc"])


def other_circuit():
    cell = load("ecmh")
    cell.add("rc3", RCPair(tau=900))
    return cell


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({"filter": "adaptiv"}, "Did you mean 'adaptive'"),
        ({"soc0": 90, "filter": "adaptive"}, "give 0.9"),
        ({"track": ["capacity"]}, "Did you mean 'counter.capacity'"),
        ({"voltage_sd": 0.01}, "Did you mean 'voltage_std'"),
        ({"measurement_noise": 1e-4}, "for the adaptive and constant filter"),
        ({"model": [CELL, other_circuit()]}, "only one of model 1 and model 2 has 'rc3"),
        ({"model": []}, "at least one model"),
        ({"spread": {"r0.r": Table([1, 2], speed=[0, 1])}}, "over 'speed', which the cell lacks"),
    ],
)
def test_bad_arguments_are_named(arguments, message):
    with pytest.raises(EcmError, match=message):
        estimate(**{"model": CELL, "data": DATA} | arguments)


def test_a_packs_voltage_is_refused_even_with_a_guess():
    with pytest.raises(DataError, match="from a pack"):
        estimate(CELL, DATA.assign(voltage_v=4 * DATA["voltage_v"]), soc0=0.7, filter="adaptive")


@pytest.mark.parametrize("filter", FILTERS)
def test_hysteresis_held_as_a_voltage_filters_like_the_fraction(filter):
    """Its start in a full cell follows a table over SOC, which does not make it a part of the SOC."""
    gap = Table([0.0101, 0.0099], soc=[0, 1])
    found = []
    for state in ("fraction", "voltage"):
        cell = load("ecmh")
        cell.replace("hysteresis", Hysteresis(m=gap, state=state))
        found.append(estimate(cell, DATA, filter=filter, soc0=0.75).iloc[-1])
    assert found[1]["soc"] == pytest.approx(found[0]["soc"], abs=1e-3)
    assert found[1]["soc_std"] == pytest.approx(found[0]["soc_std"], rel=0.1)


@pytest.mark.parametrize("kind", ["adaptive", "constant"])
def test_the_fits_error_over_soc_gives_an_ekf_a_band_that_holds_the_truth(kind):
    data = simulate(CELL, pd.DataFrame({"time_s": np.arange(0, 9000, 2), "current_a": 1.0}), soc0=0.95)
    data["voltage_v"] += np.where(data["soc"] > 0.5, 0.004, 0.012)
    cell = load("ecmh")
    cell.provenance = {"error": describe_error(CELL, [data], [0.95])}
    table = Table(cell.provenance["error"]["rms_v"]["values"], soc=cell.provenance["error"]["rms_v"]["soc"])
    np.testing.assert_allclose(table(soc=[0.3, 0.8]), [0.012, 0.004], rtol=0.01)

    def inside(**settings):
        found = estimate(cell, data, filter=kind, soc0=0.95, soc0_std=0.005, **settings)
        return ((found["soc"] - data["soc"]).abs() <= 3 * found["soc_std"]).mean()

    assert inside(voltage_error=0) < 0.5 and inside() > 0.95
