"""Whatever tests a lab has. The cell is simulated, with an OCV and a capacity that no built-in model has."""

import warnings

import numpy as np
import pandas as pd
import pytest

from ecmblocks import (
    Arrhenius,
    DataError,
    EcmWarning,
    FitProblem,
    Stepper,
    Table,
    estimate,
    export,
    fit,
    load,
    plot_fit,
    simulate,
)
from ecmblocks.blocks import Gain, RCPair
from ecmblocks.studies.fitting import constants
from ecmblocks.studies.fitting.results.summary import parameter_rows

SOCS = np.linspace(0, 1, 201)
OCV = Table(3.45 + 0.6 * SOCS - 0.5 * np.exp(-SOCS / 0.06) + 0.03 * np.sin(9 * SOCS), soc=SOCS)
MIDDLE = np.linspace(0.15, 0.9, 16)
AH = 2.0
LEVEL = [(6, 10), (0, 90), (-4, 15), (0, 90), (1, 720), (0, 900)]  # a tenth of the capacity
PULSES = [(0, 30), *10 * LEVEL]
SLOW_DOWN, SLOW_UP = [(0, 120), (0.1, 72_000), (0, 3600)], [(-0.1, 72_000), (0, 600)]
DRIVE = [(0, 10), *45 * [(5, 20), (-2, 10), (1, 60), (0, 20)]]


@pytest.fixture(scope="module")
def cell(truth):
    return truth.with_values({"ocv.voltage": OCV, "counter.capacity": AH, "rc2.tau": 70.0})


def quietly(*arguments, **options):
    """A fit that has nothing to warn of."""
    with warnings.catch_warnings():
        warnings.simplefilter("error", EcmWarning)
        return fit(*arguments, **options)


def error_mv(model, record, **options):
    return 1e3 * np.sqrt(
        np.mean((simulate(model, record, **options)["voltage_v"] - record["voltage_v"]) ** 2)
    )


@pytest.mark.parametrize(("size", "volts"), [(1, 1), (0.02, 0.4), (50, 3.3)])
def test_a_pulse_test_alone_gives_a_cell_of_any_size(cell, measure, size, volts):
    def scaled(record):
        return record.assign(current_a=size * record["current_a"], voltage_v=volts * record["voltage_v"])

    fitted = quietly("ecmh", scaled(measure(cell, PULSES)), check=scaled(measure(cell, DRIVE)))
    assert fitted["counter.capacity"] == pytest.approx(size * AH, rel=1e-3)
    assert fitted["ocv.voltage"](soc=MIDDLE) == pytest.approx(volts * OCV(soc=MIDDLE), abs=volts * 0.005)
    [check] = fitted.provenance["checks"]
    assert check["soc0"] == 1 and check["rms_error_v"] < volts * 0.003
    assert "SOC 1 is the fullest point of record 1" in fitted.provenance["soc_definition"]


def test_a_pulse_test_that_stops_early_takes_the_users_capacity_and_start(cell, measure):
    data = measure(cell, PULSES[:37], soc0=0.9)
    fitted = quietly(load("ecmh").with_values({"counter.capacity": AH}), data, soc0=0.9, method="linear")
    covered = MIDDLE[MIDDLE > 0.3]
    assert fitted["counter.capacity"] == AH
    assert fitted["ocv.voltage"](soc=covered) == pytest.approx(OCV(soc=covered), abs=0.012)


def test_a_pulse_test_that_stops_early_says_that_its_capacity_is_not_the_cells(cell, measure):
    with pytest.warns(EcmWarning, match="stop short of empty.*more than 1 Ah"):
        fit("ecmh", measure(cell, PULSES[:31]), method="linear")


def test_a_pulse_test_that_ends_under_load_gives_the_ocv_down_to_empty_as_a_slow_test_too(cell, measure):
    data = measure(cell, PULSES[:-1])
    for guard in (True, False):
        with warnings.catch_warnings():
            warnings.simplefilter("ignore", EcmWarning)
            fitted = fit("ecmh", data, ocv=data, guard=guard, method="linear")
        rested = fitted["ocv.voltage"](soc=0) - fitted["hysteresis.m"](soc=0)
        assert rested == pytest.approx(OCV(soc=0) - 0.03, abs=0.02)


def test_a_table_that_stops_short_of_empty_gets_its_knee_from_the_records(cell, measure):
    known = load("ecmh").with_values({"counter.capacity": AH})
    fitted = quietly(known, measure(cell, PULSES), ocv=Table(OCV.values[30:], soc=SOCS[30:]))
    assert fitted.provenance["rms_error_v"] < 0.003


def test_a_cold_cell_is_expected_to_be_slower(cell, measure):
    """Rows of ten minutes say nothing of a time constant of five seconds."""
    records = (measure(cell, 5 * [(0, 1800), (1, 1200)], dt=600, temperature_c=each) for each in (0.0, 25.0))
    cold, warm = (fit(cell, data, free=["r0.r", "rc1.tau"], soc0=1)["rc1.tau"] for data in records)
    assert 1.5 < cold / warm < 2


def test_a_pulse_test_in_two_records_is_joined(cell, measure):
    halves = [
        measure(cell, PULSES[:31], soc0=soc, initial={"hysteresis.h": h}) for soc, h in ((0.5, -1), (1, 1))
    ]
    fitted = fit("ecmh", halves)
    assert fitted["counter.capacity"] == pytest.approx(AH, rel=0.05)
    assert error_mv(fitted, measure(cell, DRIVE)) < 6


@pytest.mark.parametrize(
    "columns",
    [
        {"soc": SOCS, "ocv_v": OCV.values},
        {"State of charge (%)": 100 * SOCS[::-1], "OCV [mV]": 1e3 * OCV.values[::-1]},
        {"DOD": 1 - SOCS, "Voltage": OCV.values, "Hysteresis (mV)": 15 + 0 * SOCS},
        {
            "SoC": SOCS,
            "OCV_chg": OCV.values + 0.015,
            "OCV_dis": OCV.values - 0.015,
            "Capacity (Ah)": AH * SOCS,
        },
    ],
    ids=["plain", "per cent and mV", "depth and M", "two branches"],
)
def test_an_ocv_table_under_ordinary_headings(cell, measure, tmp_path, columns):
    pd.DataFrame(columns).to_csv(tmp_path / "ocv.csv", index=False)
    data = measure(cell, PULSES[:43], soc0=0.85)
    known = load("ecmh").with_values({"counter.capacity": AH})
    plain = fit(known, data, ocv=tmp_path / "ocv.csv", guard=False, method="linear")
    assert plain["ocv.voltage"](soc=MIDDLE) == pytest.approx(OCV(soc=MIDDLE), abs=1e-9)
    gap = plain["hysteresis.m"](soc=0.5) if len(columns) > 2 else plain["hysteresis.m"]
    assert gap == pytest.approx(0.015 if len(columns) > 2 else 0.01)


def test_with_a_table_the_capacity_and_the_start_are_found(cell, measure):
    fitted = quietly("ecmh", measure(cell, PULSES[:49], soc0=0.85), ocv=OCV)
    assert fitted["counter.capacity"] == pytest.approx(AH, rel=0.03)
    assert fitted.provenance["records"][0]["soc0"] == pytest.approx(0.85, abs=0.015)


@pytest.mark.parametrize(
    ("columns", "message"),
    [
        ({"soc": SOCS, "ocv": OCV.values[::-1]}, "falls by.*DOD"),
        ({"soc": 1000 * SOCS, "ocv": OCV.values}, "must run from 0 to 1"),
        ({"soc": SOCS, "ocv 10C": OCV.values, "ocv 25C": OCV.values}, "both 'ocv 10C' and 'ocv 25C'"),
        ({"soc": SOCS, "charge": OCV.values - 0.02, "discharge": OCV.values + 0.02}, "swapped"),
        ({"soc": SOCS, "r0": 0.01 + 0 * SOCS}, "has no voltage"),
    ],
)
def test_a_table_that_cannot_be_right_is_refused(cell, measure, columns, message):
    with pytest.raises(DataError, match=message):
        fit("ecmh", measure(cell, LEVEL), ocv=pd.DataFrame(columns))


def test_a_slow_test_may_be_only_a_charge(cell, measure):
    charge = measure(cell, [(0, 120), *SLOW_UP], dt=60, soc0=0, initial={"hysteresis.h": -1})
    fitted = quietly("ecmh", measure(cell, PULSES), ocv=charge)
    assert fitted["counter.capacity"] == pytest.approx(AH, rel=0.005)
    assert error_mv(fitted, measure(cell, DRIVE)) < 3


def test_a_slow_test_from_another_age_moves_neither_the_start_nor_the_capacity(cell, measure):
    slow = measure(cell, SLOW_DOWN + SLOW_UP, dt=60)
    slow["current_a"] *= np.where(slow["current_a"] > 0, 1.05, 0.86)
    slow["voltage_v"] += 0.015
    with pytest.warns(EcmWarning, match=r"records show [\d.]+ Ah, and the slow test 2\.1 Ah"):
        fitted = fit("ecmh", measure(cell, PULSES), ocv=slow)
    assert fitted.provenance["records"][0]["soc0"] > 0.999
    assert fitted["counter.capacity"] == pytest.approx(AH, rel=0.01)
    assert error_mv(fitted, measure(cell, DRIVE), soc0=1) < 4


def test_resistance_in_the_slow_tests_leads_is_not_taken_for_hysteresis(cell, measure):
    slow = measure(cell, SLOW_DOWN + SLOW_UP, dt=60)
    slow["voltage_v"] -= 1.5 * slow["current_a"]
    with pytest.warns(EcmWarning, match=r"about 1\.5 ohm more resistance"):
        fitted = fit("ecmh", measure(cell, PULSES), ocv=slow)
    assert fitted["hysteresis.m"](soc=MIDDLE) == pytest.approx(cell["hysteresis.m"](soc=MIDDLE), abs=0.003)


def test_a_circuit_with_no_hysteresis_is_not_told_that_its_leads_are_at_fault(cell, measure):
    wide = cell.with_values({"hysteresis.m": 0.03})
    slow = measure(wide, SLOW_DOWN + SLOW_UP, dt=60)
    quietly("ecm", measure(wide, PULSES), ocv=slow)
    slow["voltage_v"] -= 1.5 * slow["current_a"]
    with pytest.warns(EcmWarning, match="hysteresis, which this circuit lacks"):
        fit("ecm", measure(wide, PULSES), ocv=slow)


def test_records_of_two_capacities_are_named(cell, measure):
    older = cell.with_values({"counter.capacity": 0.9 * AH})
    with pytest.warns(EcmWarning, match=r"records disagree: .*record 2 1\.(8|79)"):
        fit(cell, [measure(cell, PULSES[:43]), measure(older, PULSES[:43])])


def test_temperature_that_moves_within_a_record_gives_a_law_that_runs_without_it(
    cell, measure, tmp_path, caplog
):
    warm = cell.with_values({"r0.r": Arrhenius(0.025, 30_000), "rc2.r": Arrhenius(0.015, 40_000)})
    rows = sum(seconds for _, seconds in PULSES)
    fitted = quietly("ecmh", measure(warm, PULSES, temperature_c=25 + 15 * np.sin(np.arange(rows) / 700)))
    assert error_mv(fitted, measure(warm, DRIVE[:150], temperature_c=12.0)) < 5
    plain = measure(cell, DRIVE[:150])
    with caplog.at_level("INFO", "ecmblocks"):
        assert error_mv(fitted, plain) < 4
    assert "temperature: 25 degC, the model's own" in caplog.text
    export(fitted, out=tmp_path, name="cell")
    assert "temperature" in (tmp_path / "cell.h").read_text()


def test_a_model_from_one_temperature_stays_at_it_until_told_otherwise(cell, measure, tmp_path):
    fitted = quietly("ecmh", measure(cell, PULSES, temperature_c=5.0), method="linear")
    drive = measure(cell, DRIVE[:9]).drop(columns="voltage_v")
    at_fit, colder = (simulate(fitted, drive.assign(temperature_c=each))["voltage_v"] for each in (5.0, -5.0))
    assert simulate(fitted, drive)["voltage_v"].equals(at_fit) and colder[15] < at_fit[15] - 0.02
    assert simulate(fitted, protocol=drive)["voltage_v"].iloc[-1] == pytest.approx(at_fit.iloc[-1])
    assert Stepper(fitted).step(1, current=5) == Stepper(fitted).step(1, current=5, temperature=5)
    assert fitted["r0.r"](soc=0.5) == pytest.approx(
        np.interp(0.5, fitted["r0.r"].axes["soc"], fitted["r0.r"].values)
    )
    for follow in (False, True):  # firmware that sets no temperature must not run at 0 degC
        export(fitted, out=tmp_path, name="cell", follow_temperature=follow)
        assert ("temperature;" in (tmp_path / "cell.h").read_text()) == follow


def test_a_record_counts_by_its_charge_and_not_by_its_rows(cell, measure):
    steps = PULSES[:25]
    records = [measure(cell.with_values({"r0.r": r}), steps, dt=dt) for r, dt in ((0.02, 0.1), (0.03, 1.0))]
    assert fit(cell, records, free=["r0.r"], breakpoints=1, soc0=1)["r0.r"] == pytest.approx(0.025, abs=0.002)


def test_a_number_that_only_its_prior_holds_does_not_pass_for_a_measurement(cell, measure):
    data = with_slow_error(measure(cell, 5 * [(0, 1800), (1, 1200)], dt=60))
    fitted = fit(cell, data, free=["r0.r", "rc1.tau"], breakpoints=1, soc0=1)
    assert fitted["rc1.tau"] == pytest.approx(constants.QUICK_TIME_CONSTANT, rel=0.05)
    assert fitted.provenance["assumed"] == fitted.provenance["undetermined"] == ["rc1.tau"]
    assert {name: std.startswith("assumed") for name, _, std in parameter_rows(fitted) if name[0] == "r"} == {
        "r0.r": False,
        "rc1.tau": True,
    }


def with_slow_error(record):
    return record.assign(voltage_v=record["voltage_v"] + 0.008 * np.sin(record["time_s"] / 900))


def test_like_blocks_that_are_wired_differently_keep_their_places(cell, measure):
    model = cell.with_values({})
    model.replace("rc1", RCPair(r=0.008, tau=20))
    model.add("half", Gain(gain=0.5))
    model.replace("rc2", RCPair(r=0.03, tau=2))
    model.connect("current", "half.input")
    model.connect("half.out", "rc2.current")
    fitted = fit(model, measure(model, LEVEL), free=["rc1.*", "rc2.*"])
    assert [fitted["rc1.tau"], fitted["rc2.tau"]] == pytest.approx([20, 2], rel=0.15)


def test_pairs_come_out_in_order_whether_given_by_tau_or_by_c(cell, measure):
    data = measure(cell, PULSES[:43])
    for slow, quick in (({"tau": 200}, {"tau": 1}), ({"c": 20_000}, {"c": 100})):
        model = cell.with_values({})
        model.replace("rc1", RCPair(**slow))
        model.replace("rc2", RCPair(**quick))
        fitted = fit(model, data, breakpoints=1)
        taus = [
            fitted[f"rc{k}.tau"] if "tau" in slow else fitted[f"rc{k}.r"] * fitted[f"rc{k}.c"] for k in (1, 2)
        ]
        assert taus == pytest.approx([5, 70], rel=0.03)
        assert [fitted["rc1.r"], fitted["rc2.r"]] == pytest.approx([0.008, 0.015], rel=0.03)
        name = next(iter(slow))
        assert fitted.provenance["std"][f"rc1.{name}"] < fitted.provenance["std"][f"rc2.{name}"]


def test_a_users_block_that_moves_along_a_table_is_fitted_with_the_table(cell, measure, with_surface):
    true = with_surface(cell, depth=0.02, tau=300)
    fitted = fit(
        with_surface(load("ecmh")), measure(true, PULSES), ocv=measure(true, SLOW_DOWN + SLOW_UP, dt=60)
    )
    assert [fitted["surface.depth"], fitted["surface.tau"]] == pytest.approx([0.02, 300], rel=0.15)


def test_a_slice_is_not_taken_for_the_fitted_slice_of_the_same_length(cell, measure):
    whole = measure(cell, DRIVE)
    whole.attrs["source"] = "drive.csv"
    fitted = fit(cell, whole.iloc[:2210], free=["r0.r"], breakpoints=1)
    title = plot_fit(fitted, whole.iloc[2210:4420]).axes[0].get_title("left")
    assert float(title.split()[1]) < 10, title


def test_a_fitted_record_cannot_check_the_fit(cell, measure):
    data = measure(cell, LEVEL)
    with pytest.raises(DataError, match="check 1 is fitted too"):
        fit(cell, data, check=data.copy())


UPWARD = [(0, 600), *9 * [(-1, 696), (0, 900), (4, 10), (0, 90), (-4, 10), (0, 90)]]  # from empty to 87 %


def test_a_pulse_test_that_steps_up_from_empty_starts_at_zero(cell, measure):
    data = measure(cell, UPWARD, soc0=0, initial={"hysteresis.h": -1})
    with pytest.warns(EcmWarning, match=r"may stop short of full.*more than 1\.74 Ah") as caught:
        open_ended = fit("ecmh", data)
    assert open_ended.provenance["records"][0]["soc0"] == pytest.approx(0, abs=0.003) and len(caught) == 1
    advised = quietly(load("ecmh").with_values({"counter.capacity": AH}), data)
    on_charge = [
        sum(each[name](soc=MIDDLE[:-1]) for name in ("ocv.voltage", "hysteresis.m"))
        for each in (advised, cell)
    ]
    assert on_charge[0] == pytest.approx(on_charge[1], abs=0.008)

    drive = measure(cell, DRIVE[:120], soc0=0.8)
    truth = simulate(cell, drive, soc0=0.8)["soc"]
    for model, most in ((advised, 0.015), (open_ended, 0.15)):
        found = estimate(model, drive)
        error = (found["soc"] - truth).abs()
        assert error.mean() < most and (error < 3 * found["soc_std"]).all()


def test_a_charge_that_ends_in_a_voltage_hold_ends_full(cell):
    steps = "Rest for 10 min; Charge at 1 A for 30 min; Rest for 20 min; Charge at 1 A until 4.07 V; "
    data = simulate(cell, protocol=steps + "Hold at 4.07 V until 0.05 A; Rest for 20 min", soc0=0.3)
    fitted = fit(
        load("ecmh").with_values({"counter.capacity": AH}), data.drop(columns="soc"), method="linear"
    )
    assert fitted.provenance["records"][0]["soc0"] == pytest.approx(0.3 + 1 - data["soc"].max(), abs=0.01)


def test_a_fixed_ocv_is_the_table_as_given_unless_the_model_has_its_own(cell, measure):
    data, known = measure(cell, PULSES[:25]), load("ecmh").with_values({"counter.capacity": AH})
    fitted = quietly(known, data, ocv=OCV, fixed=["ocv.voltage"])
    assert fitted["ocv.voltage"] == OCV and "table" in fitted.provenance["soc_definition"]
    assert quietly(fitted, data, ocv=OCV)["ocv.voltage"] == OCV
    own = OCV.with_values(OCV.values + 0.002)
    with pytest.warns(EcmWarning, match="keeps its own OCV"):
        fitted = fit(known.with_values({"ocv.voltage": own}), data, ocv=OCV, fixed=["ocv.voltage"])
    assert fitted["ocv.voltage"] == own and "the model's own OCV" in fitted.provenance["soc_definition"]


def test_a_bad_check_does_not_cost_the_fit(cell, measure, tmp_path):
    data, check = measure(cell, PULSES[:13]), measure(cell, DRIVE[1:40], soc0=0.9)
    check.loc[0, "voltage_v"] = 0.0
    check.to_csv(tmp_path / "check.csv", index=False)
    late = check.assign(voltage_v=check["voltage_v"].where(check.index > 500))
    with pytest.warns(EcmWarning) as caught:
        fitted = fit(cell, data, check=[tmp_path / "check.csv", late])
    assert any("check 2 could not check the fit" in str(each.message) for each in caught)
    [scored] = fitted.provenance["checks"]
    assert scored["soc0"] == pytest.approx(0.9, abs=0.02) and scored["rms_error_v"] < 0.01
    with pytest.raises(DataError, match="pack"):  # before anything is solved
        FitProblem(cell, data, check=late.assign(voltage_v=12 * late["voltage_v"]))


def test_one_steady_discharge_is_said_to_be_too_little(cell, measure):
    with pytest.warns(EcmWarning, match="never changes once it flows.*uncertainties are too small"):
        FitProblem("ecmh", measure(cell, [(0, 60), (2, 3600)], dt=10))
