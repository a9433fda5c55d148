"""The default fit on lab data. benchmarks/fit_accuracy.py has the figures; these are limits a little above them."""

import re

import numpy as np
import pandas as pd
import pytest

from ecmblocks import EcmWarning, estimate, fit, load, read, simulate
from ecmblocks.studies.fitting.results.summary import parameter_rows

pytestmark = pytest.mark.filterwarnings("ignore::ecmblocks.EcmWarning")


def mean_check_mv(model):
    return 1e3 * np.mean([check["rms_error_v"] for check in model.provenance["checks"]])


@pytest.mark.parametrize("slow", [["c20.csv"], []], ids=["with its slow test", "without"])
def test_the_hg2_is_predicted_on_drive_cycles(lab_data, slow):
    folder = lab_data / "lg-hg2" / "25c"
    cycles = [folder / f"{name}.csv" for name in ("us06", "udds", "la92")]
    fitted = fit("ecmh", folder / "hppc.csv", ocv=[folder / name for name in slow], check=cycles)
    assert mean_check_mv(fitted) < 13 and "warnings" not in fitted.provenance
    assert fitted["counter.capacity"] == pytest.approx(2.78, rel=0.01)
    if slow:
        gap = fitted["hysteresis.m"](soc=np.linspace(0.2, 0.8, 13))
        assert gap.min() > 0.005 and np.abs(np.diff(gap, 2)).max() < 0.004
        assert abs(fitted.provenance["charge_shift_v"]) < 0.01


def test_a_users_block_that_moves_along_the_ocv_still_predicts(lab_data, with_surface):
    folder = lab_data / "lg-hg2" / "25c"
    cycles = [folder / f"{name}.csv" for name in ("us06", "udds", "la92")]
    with pytest.warns(EcmWarning, match=r"does not know the kind of 'surface\.depth' \(1/A\)"):
        assert mean_check_mv(fit(with_surface(load("ecmh")), folder / "hppc.csv", check=cycles)) < 17
    folder = lab_data / "more-cells" / "stanford_ncr"
    with pytest.warns(EcmWarning):
        fitted = fit(with_surface(load("ecmh")), folder / "fit_hppc.csv.gz", check=folder / "check_1c.csv.gz")
    assert mean_check_mv(fitted) < 80


def test_a_pulse_test_that_ends_under_load_leaves_a_band_that_holds_the_rest_after_it(lab_data):
    """The cell rests at 3.32 V after each check."""
    folder = lab_data / "more-cells" / "stanford_ncr"
    fitted, check = fit("ecmh", folder / "fit_hppc.csv.gz"), pd.read_csv(folder / "check_1c.csv.gz")
    assert fitted["ocv.voltage"](soc=0) == pytest.approx(3.32, abs=0.12)
    [row] = (row for row in parameter_rows(fitted) if row[0] == "ocv.voltage")
    assert "at SOC 0" in row[2]
    run = simulate(fitted, check, band=True)
    assert ((run["voltage_v"] - check["voltage_v"]).abs() < 3 * run["voltage_std_v"]).mean() > 0.95
    found = estimate(fitted, check)
    assert ((found["soc"] - check["soc_true"]).abs() < 3 * found["soc_std"]).mean() > 0.95


def test_the_soc_band_covers_a_slow_test_of_another_capacity(lab_data):
    folder = lab_data / "more-cells" / "panasonic_pulse"
    with pytest.warns(EcmWarning, match="does not show why"):
        fitted = fit("ecmh", folder / "fit_hppc.csv.gz", ocv=folder / "slow.csv.gz")
    assert re.findall(r"[\d.]+(?= Ah)", fitted.provenance["soc_definition"]) == [
        f"{fitted['counter.capacity']:.4g}"
    ]
    check = pd.read_csv(folder / "check_hwfet.csv.gz")
    found = estimate(fitted, check)
    assert ((found["soc"] - check["soc_true"]).abs() < 3 * found["soc_std"]).mean() > 0.95


def test_a_slow_test_of_a_younger_cell_leaves_the_hg2_full_at_the_start(lab_data):
    slow, pulses, cycle = (
        read(lab_data / "lg-hg2" / "25c" / f"{name}.csv") for name in ("c20", "hppc", "la92")
    )
    slow["current_a"] *= np.where(slow["current_a"] > 0, 1.05, 0.86)
    pulses["voltage_v"] -= 0.015
    with pytest.warns(EcmWarning, match=r"and the slow test 2\.918 Ah"):
        fitted = fit("ecmh", pulses, ocv=slow.drop(columns="discharged_ah"))
    assert fitted.provenance["records"][0]["soc0"] > 0.999 and fitted["ocv.voltage"].values.max() < 4.2
    error = simulate(fitted, cycle, soc0=1)["voltage_v"] - (cycle["voltage_v"] - 0.015)
    assert np.sqrt(np.mean(error**2)) < 0.016


def test_the_leafs_faulty_slow_test_is_named(lab_data):
    folder = lab_data / "cells" / "leaf_cell"
    with pytest.warns(EcmWarning, match=r"about 0\.11 ohm more resistance"):
        fitted = fit("ecmh", folder / "fit_hppc.csv.gz", ocv=folder / "faulty_slow.csv.gz")
    assert fitted["hysteresis.m"].values.max() < 0.02
