"""The voltage's band, and the advice on a poor prediction. The cells are simulated."""

import math

import numpy as np
import pandas as pd
import pytest

from ecmblocks import Arrhenius, EcmWarning, ModelError, Stepper, Table, fit, kalman_filter, load, simulate
from ecmblocks.cli import main

pytestmark = pytest.mark.filterwarnings("ignore::ecmblocks.EcmWarning")

OCV = Table([3.0, 3.5, 4.1], soc=[0, 0.1, 1])


def described(model, **fit):
    model.provenance = fit
    return model


def test_the_band_is_the_parameters_spread_with_the_fits_error():
    flat = load("rint").with_values({"ocv.voltage": 3.7})
    model = described(flat, std={"r0.r": 0.002, "ocv.voltage": 0.003}, error={"rest_v": 0.004})
    run = simulate(model, pd.DataFrame({"time_s": [0, 1, 2], "current_a": [0, 6, -6]}), band=True)
    assert run["voltage_std_v"].tolist() == pytest.approx([0.005, 0.013, 0.013])
    assert "voltage_std_v" not in simulate(model, protocol="Rest for 2 s")
    for options in ({"protocol": "Discharge at 6 A for 2 s"}, {"duration": 2, "inputs": {"current": 6}}):
        assert simulate(model, band=True, **options)["voltage_std_v"].iloc[-1] == pytest.approx(0.013)


@pytest.fixture(scope="module")
def cell():
    return load("ecm").with_values({"ocv.voltage": OCV, "r0.r": Arrhenius(0.03, 14_000), "rc2.tau": 90})


@pytest.fixture(scope="module")
def fitted(cell):
    """From pulses of 3 A at 25 degC that stop at 50 % SOC, with noise and a slow error."""
    steps = "Rest for 10 s; Repeat 5 times: Discharge at 3 A for 6 min; Rest for 10 min"
    data = simulate(cell, protocol=steps).drop(columns="soc").assign(temperature_c=25.0)
    noise = np.random.default_rng(0).normal(0, 1e-3, len(data))
    data["voltage_v"] += noise + 0.002 * np.sin(data["time_s"] / 200)
    return fit(load("ecmh").with_values({"counter.capacity": 3.001}), data)


def test_the_band_widens_where_the_tests_said_little_and_holds_the_truth(cell, fitted):
    def sigma(amperes=3, soc0=0.8, degrees=25):
        options = {
            "protocol": f"Discharge at {amperes} A for 1 min",
            "soc0": soc0,
            "inputs": {"temperature": degrees},
        }
        run, truth = simulate(fitted, band=True, **options), simulate(cell, **options)
        assert ((run["voltage_v"] - truth["voltage_v"]).abs() < 3 * run["voltage_std_v"]).all()
        return run["voltage_std_v"].iloc[-1]

    assert sigma() < 0.015
    assert min(sigma(amperes=15), sigma(soc0=0.1), sigma(degrees=-10)) > 2 * sigma()


def test_the_filters_take_the_ocvs_doubt_and_the_axiss_from_the_fit(fitted):
    assert kalman_filter(fitted)["rest_error"](soc=0.1) > 2 * kalman_filter(fitted)["rest_error"](soc=0.8)
    for kind in ("robust", "adaptive"):
        found = []
        for ends in ([0, 0], [0.04, 0.0]):
            block = kalman_filter(described(load("ecm"), soc_end_std=ends), filter=kind)
            found.append(Stepper(block, soc0=0.5).step(0, current=0, voltage=3.74))
        sure, unsure = found
        assert unsure["soc"] == sure["soc"]
        assert unsure["soc_std"] == pytest.approx(math.hypot(sure["soc_std"], 0.04 * (1 - sure["soc"])))


def test_a_band_needs_a_fit_and_says_if_the_model_has_changed_since(fitted):
    with pytest.raises(ModelError, match="needs a fitted cell model"):
        simulate("ecm", protocol="Rest for 2 s", band=True)
    with pytest.warns(EcmWarning, match=r"later changes to r0\.r"):
        simulate(fitted.with_values({"r0.r": 0.05}), protocol="Rest for 2 s", band=True)


def test_the_command_writes_and_draws_the_band(tmp_path, capsys):
    data, out, plot = (str(tmp_path / name) for name in ("data.csv", "run.csv", "run.svg"))
    simulate("lg-hg2", protocol="Rest for 5 s; Discharge at 1C for 5 min").to_csv(data, index=False)
    assert main(["simulate", "lg-hg2", "--data", data, "--band", "--out", out, "--plot", plot]) == 0
    assert "100.0 % of the measured rows lie within 3 sigma" in capsys.readouterr().out
    assert pd.read_csv(out)["voltage_std_v"].between(0.003, 0.05).all()
    assert "3 sigma" in (tmp_path / "run.svg").read_text("utf-8")


def advice(true, lowest_fitted, protocol="Rest for 1 min; Discharge at 1C for 57 min"):
    model = described(load("ecm").with_values({"ocv.voltage": OCV}), range={"soc": [lowest_fitted, 1]})
    data = simulate(model.with_values(true), protocol=protocol).drop(columns="soc")
    with pytest.warns(EcmWarning, match="far from") as caught:
        simulate(model, data, soc0=1)
    return " ".join(str(each.message) for each in caught)


def test_a_knee_that_moves_with_the_load_is_not_blamed_on_another_cell():
    steeper = {"rc2.r": Table([0.4, 0.01, 0.01], soc=[0, 0.15, 1])}
    reached, short = (advice(steeper, lowest) for lowest in (0.0, 0.1))
    assert "knee" in reached and "another cell" not in reached and "runs as far" not in reached
    assert "runs to SOC 0.05, and the fitted ones only to 0.10" in short


def test_a_cause_is_named_where_the_record_shows_it():
    pulses = "Repeat 4 times: Rest for 10 min; Discharge at 1C for 10 min"
    assert "capacity of 2.4 Ah" in advice({"counter.capacity": 2.4}, 0, pulses.replace("1C", "3 A"))
    assert "2.00 times the model's resistance" in advice(
        {"r0.r": 0.04, "rc1.r": 0.01, "rc2.r": 0.02}, 0, pulses
    )
    assert "knee" not in advice({"counter.capacity": 5}, 0, "Rest for 1 min; Discharge at 3 A for 90 min")
