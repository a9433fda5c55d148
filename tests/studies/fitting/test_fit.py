import numpy as np
import pyomo.environ as pyo
import pytest
from scipy.signal import lfilter

from ecmblocks import (
    Arrhenius,
    DataError,
    EcmWarning,
    FitProblem,
    ModelError,
    SolverError,
    Table,
    fit,
    load,
    simulate,
)
from ecmblocks.blocks import Block, Delay, Input, Parameter, State, asinh, output, relax
from ecmblocks.studies.fitting.inputs import points
from ecmblocks.studies.fitting.results.summary import summary
from ecmblocks.studies.fitting.solving.least_squares import descend
from ecmblocks.studies.fitting.solving.nlp import Nlp

pytestmark = pytest.mark.filterwarnings("ignore:There is no slow test")

DYNAMIC = ["r0.r", "rc1.r", "rc1.tau", "rc2.r", "rc2.tau", "hysteresis.gamma"]
PULSE = [(0, 10), (3, 120), (0, 400)]


def middle(value):
    return value(soc=np.linspace(0.3, 0.9, 7)) if isinstance(value, Table) else value


def unfitted(truth):
    return load("ecmh").with_values({"hysteresis.m": truth["hysteresis.m"]})


@pytest.mark.parametrize("timing", ["cycler", "paper"])
def test_known_parameters_are_recovered_through_noise(truth, measure, pulses, timing):
    fitted = fit(unfitted(truth), measure(truth, pulses, timing=timing), timing=timing)
    for name in DYNAMIC:
        assert middle(fitted[name]) == pytest.approx(truth[name], rel=0.03), name
    assert fitted.provenance["rms_error_v"] == pytest.approx(1e-3, rel=0.03)
    assert fitted.provenance["status"] == "optimal" and not fitted.provenance["on_bound"]


def test_the_default_fit_recovers_a_cell_from_its_slow_test_and_pulses(truth, measure, pulses):
    slow = measure(truth, [(0, 60), (0.15, 72_000), (0, 3600), (-0.15, 72_000)], dt=60)
    fitted = fit("ecmh", measure(truth, pulses), ocv=slow)
    for name in DYNAMIC:
        assert middle(fitted[name]) == pytest.approx(truth[name], rel=0.05), name
    assert (np.diff(fitted["ocv.voltage"].values) >= 0).all()


def test_a_fit_that_leaves_the_slow_charge_says_so(truth, measure, pulses):
    """The slow loop is 30 mV wider than the pulses' loops, all on the side of the charge."""
    slow = measure(truth, [(0, 60), (0.15, 72_000), (0, 3600), (-0.15, 72_000)], dt=60)
    slow["voltage_v"] += 0.03 * (slow["current_a"] < 0)
    fitted = fit(truth, measure(truth, pulses), ocv=slow, fixed=["hysteresis.m"], soc0=1)
    charge = slow[slow["time_s"] >= 75_600]
    replayed = simulate(fitted, charge, soc0=0, initial={"hysteresis.h": -1})
    shift = np.median(replayed["voltage_v"] - charge["voltage_v"])
    assert fitted.provenance["charge_shift_v"] == pytest.approx(shift, abs=5e-4) and abs(shift) > 0.01
    assert f"{1e3 * abs(shift):.0f} mV {'above' if shift > 0 else 'below'} the slow test" in summary(fitted)


@pytest.mark.parametrize("guard", [False, True])
@pytest.mark.parametrize("most_points", [5000, 300], ids=["whole", "in windows"])
def test_ipopt_alone_reaches_the_same_optimum_from_the_linear_fit(
    truth, measure, pulses, monkeypatch, guard, most_points
):
    monkeypatch.setattr(points, "MAX_FITTED_POINTS" if guard else "_MAX_UNGUARDED_POINTS", most_points)
    options = {"breakpoints": 1, "guard": guard, "free": DYNAMIC, "soc0": 1}
    setup = FitProblem(unfitted(truth), measure(truth, pulses), **options)._setup
    residuals, linear, optimum = setup.residuals, setup.search.linear, setup.search.nonlinear
    assert residuals.unknowns.values(linear.vector)["rc2.tau"] == 50
    assert (len(residuals.targets) < len(residuals.records[0].points.dt)) == (most_points == 300)
    nlp = Nlp(residuals, optimum.penalty, linear.vector)
    assert pyo.value(nlp.model.error) == pytest.approx(1, rel=1e-6)  # the simulator's cost at the start
    nlp.solve(None)
    assert nlp.vector() == pytest.approx(optimum.vector, rel=5e-3)
    assert nlp.vector() == pytest.approx([truth[name] for name in DYNAMIC], rel=0.03)


@pytest.mark.parametrize("timing", ["cycler", "paper"])
@pytest.mark.parametrize("kind", ["heat", "delay"])
def test_windows_keep_the_simulators_cost_and_gradient(measure, pulses, monkeypatch, kind, timing):
    monkeypatch.setattr(points, "MAX_FITTED_POINTS", 200)
    model, columns = (
        load("ecmh-thermal" if kind == "heat" else "ecm"),
        {"ambient_c": 20.0} if kind == "heat" else {},
    )
    if kind == "delay":
        model.add("late", Delay())
        model.connect("current", "late.input")
        model.connect("late.out", "rc2.current")
    data = measure(model.with_values({"rc2.tau": 80}), pulses[:25], timing=timing, **columns)
    setup = FitProblem(model, data, free=["rc2.tau", "counter.capacity"], soc0=1, timing=timing)._setup
    residuals, (vector, penalty, *_) = setup.residuals, setup.search.rough
    nlp = Nlp(residuals, penalty, vector)
    assert pyo.value(nlp.model.error) == pytest.approx(1, rel=1e-6)
    nlp.solve(None)
    by_simulator, _ = descend(residuals, penalty, vector, list(residuals.unknowns.free))
    assert nlp.vector() == pytest.approx(by_simulator, rel=0.01) and by_simulator[0] > 70


def test_the_linear_fit_is_exact_at_the_right_time_constants(truth, measure, pulses):
    cell = truth.with_values({"r0.r": Table([0.04, 0.02], soc=[0, 1])})
    start = truth.with_values({"r0.r": 0.01, "rc1.r": 0.02, "rc2.r": 0.0})
    fitted = fit(start, measure(cell, pulses, noise=0), method="linear", breakpoints=2)
    assert fitted["r0.r"].values == pytest.approx([0.04, 0.02], rel=1e-3)
    assert fitted.provenance["rms_error_v"] < 1e-6


class Sluggish(Block):
    current = Input("A")
    gain = Parameter("V", 0.01, bounds=(0, 1))
    knee = Parameter("A", 1.0, bounds=(0.1, 30))
    lag = Parameter("s", 10.0, bounds=(1, 300))
    felt = State("A")

    @output("V")
    def drop(self):
        return self.gain * asinh(self.felt / self.knee)

    def step(self, dt):
        return {"felt": relax(self.felt, self.current, dt / self.lag)}


def test_a_block_defined_here_is_recovered_too(measure, pulses):
    true, start = load("rint"), load("rint")
    true.add("extra", Sluggish(gain=0.05, knee=2.0, lag=33.0))
    start.add("extra", Sluggish())
    fitted = fit(start, measure(true, pulses))
    assert [fitted[f"extra.{name}"] for name in ("gain", "knee", "lag")] == pytest.approx(
        [0.05, 2, 33], rel=0.03
    )


def test_capacity_and_starting_states_can_be_free(truth, measure, pulses):
    data = measure(truth, pulses[:25], soc0=0.83, initial={"hysteresis.h": -0.6})
    start = truth.with_values({"counter.capacity": 3.2})
    fitted = fit(start, data, free=["counter.capacity", "soc0", "hysteresis.h"])
    [record] = fitted.provenance["records"]
    assert (fitted["counter.capacity"], record["soc0"]) == pytest.approx((3, 0.83), rel=2e-3)
    assert record["initial"]["hysteresis.h"] == pytest.approx(-0.6, abs=0.05)
    assert fitted["r0.r"] == 0.025


def test_a_constraint_added_to_the_pyomo_model_holds(truth, measure):
    problem = FitProblem(truth, measure(truth, PULSE), fixed=["hysteresis.gamma"])
    problem.pyomo.cap = pyo.Constraint(expr=problem.parameter("r0.r") + problem.parameter("rc1.r") <= 0.03)
    fitted = problem.solve()
    assert fitted["r0.r"] + fitted["rc1.r"] == pytest.approx(0.03, abs=1e-6)
    problem.pyomo.impossible = pyo.Constraint(expr=problem.parameter("r0.r") >= 0.5)
    with pytest.raises(SolverError):
        problem.solve()


def test_parameters_on_a_bound_or_undetermined_are_named(truth, measure):
    cell = truth.with_values({"hysteresis.m": 0.0})
    fitted = fit(cell, measure(cell, PULSE), bounds={"r0.r": (0, 0.02)})
    assert fitted["r0.r"] == pytest.approx(0.02, rel=1e-4)
    assert "r0.r" in fitted.provenance["on_bound"]
    assert (
        "hysteresis.gamma" in fitted.provenance["undetermined"]
        and "rc1.r" not in fitted.provenance["undetermined"]
    )
    [gamma] = [line for line in summary(fitted).splitlines() if "gamma" in line and "bound" not in line]
    assert "not determined" in gamma and "+-" not in gamma


def test_the_uncertainty_allows_for_correlated_residuals(measure):
    """A formula for white noise would be some five times too small here."""
    cell, rng = load("rint"), np.random.default_rng(1)
    data = measure(cell, 20 * [(0, 100), (1, 100)], noise=0)
    fits = [
        fit(
            cell,
            data.assign(
                voltage_v=data["voltage_v"] + lfilter([3e-4], [1, -0.97], rng.normal(size=len(data)))
            ),
            method="linear",
            breakpoints=1,
            guard=False,
            soc0=1,
        )
        for _ in range(25)
    ]
    scatter = np.sqrt(np.mean([(each["r0.r"] - 0.02) ** 2 for each in fits]))
    assert np.mean([each.provenance["std"]["r0.r"] for each in fits]) == pytest.approx(scatter, rel=0.35)


def test_an_arrhenius_law_is_found_from_several_temperatures(measure, pulses):
    cell = load("rint").with_values({"r0.r": Arrhenius(0.03, 35_000)})
    fitted = fit("rint", [measure(cell, pulses[:17], temperature_c=degrees) for degrees in (0.0, 20.0, 45.0)])
    for degrees, tolerance in (
        ([0, 20, 45], 0.01),
        ([-5, 10, 33], 0.05),
    ):  # the prior bends the law between tests
        at = {"soc": 0.85, "temperature": np.array(degrees)}
        assert fitted["r0.r"](**at) == pytest.approx(cell["r0.r"](**at), rel=tolerance)


def test_thermal_parameters_are_found_from_the_measured_temperature(measure):
    known = {"thermal.heat_capacity": 80.0, "thermal.resistance": 4.0}
    data = measure(
        load("ecmh-thermal").with_values(known),
        [(0, 10), *40 * [(9, 10), (-9, 10)], (0, 900)],
        soc0=0.5,
        ambient_c=25.0,
    )
    fitted = fit("ecmh-thermal", data, free=list(known), soc0=0.5)
    assert [fitted[name] for name in known] == pytest.approx(list(known.values()), rel=0.01)


def test_what_cannot_be_fitted_is_refused_by_name(truth, measure):
    data = measure(truth, PULSE)
    with pytest.raises(DataError, match="only rest in record 1"):
        fit(truth, measure(truth, [(0, 100)]))
    with pytest.raises(DataError, match=r"0\.0003 A is rest for the model's 3 Ah"):
        fit(truth, data.assign(current_a=1e-4 * data["current_a"]))
    with pytest.raises(DataError, match="pack"):
        fit(truth, data.assign(voltage_v=12 * data["voltage_v"]), soc0=1)
    with pytest.raises(DataError, match="current and voltage"):
        fit(truth, data.drop(columns="voltage_v"))
    with pytest.raises(ModelError, match=r"Did you mean 'rc1\.tau'"):
        fit(truth, data, free=["rc1.tua"])
    with pytest.raises(ModelError, match="can take 1 to"):
        fit(truth, data, breakpoints=2000)
    with pytest.warns(EcmWarning, match="is poor"):
        fit(truth, data, soc0=0.3, method="linear")


def test_arguments_may_come_from_numpy_or_be_none(truth, measure):
    columns = measure(truth, PULSE).to_dict("list")
    fitted = fit("rint", columns, ocv=None, soc0=np.ones(1), breakpoints=np.int64(5), method="linear")
    assert fitted["r0.r"].axes["soc"].tolist() == [0, 0.25, 0.5, 0.75, 1]
    with pytest.raises(ModelError, match=r"'breakpoints' must be a whole number.*2\.5"):
        fit("rint", columns, breakpoints=2.5)


@pytest.mark.parametrize("size", [0.001, 40])
def test_a_cell_of_another_size_gets_the_same_fit(truth, measure, pulses, size):
    data = measure(truth, pulses)  # one pair cannot follow it, so the smoothing matters
    model = load("ecm")
    model.remove("rc2")
    usual = fit(model, data, method="linear", fixed=["counter.capacity"])
    other = fit(
        model.with_values({"counter.capacity": 3 * size}),
        data.assign(current_a=size * data["current_a"]),
        method="linear",
        fixed=["counter.capacity"],
    )
    for name in ("r0.r", "rc1.r"):
        assert size * other[name].values == pytest.approx(usual[name].values, rel=0.03), name


def test_a_part_full_start_is_found_in_spite_of_hysteresis(truth, measure, pulses):
    slow = measure(truth, [(0, 60), (0.15, 72_000), (-0.15, 72_000)], dt=60.0, noise=0)
    # The cell was discharged to here, which the first voltage alone takes for less charge.
    data = measure(truth, pulses[:33], soc0=0.6, initial={"hysteresis.h": -1})
    fitted = fit("ecmh", data, ocv=slow, method="linear")
    assert fitted.provenance["records"][0]["soc0"] == pytest.approx(0.6, abs=0.004)


def test_a_record_with_no_temperature_beside_a_cold_one(truth, measure):
    records = [measure(truth, PULSE), measure(truth, PULSE, temperature_c=0.0)]
    with pytest.warns(EcmWarning, match="record 1 has no temperature, so it is fitted as if taken at 0 degC"):
        fit("ecmh", records, method="linear")


def test_fewer_voltages_than_parameters_are_refused(truth, measure):
    with pytest.raises(DataError, match="only 2 voltages in record 1, which is too few to fit 5 parameters"):
        fit("ecm", measure(truth, [(0, 1), (3, 1)]))


def test_a_count_of_breakpoints_holds_for_a_model_that_has_tables_already(truth, measure, pulses):
    ocv, r0 = Table([3.2, 4.2], soc=[0, 1]), Table([0.03, 0.02], soc=[0, 1])
    cell = truth.with_values({"ocv.voltage": ocv, "r0.r": r0})
    fitted = fit(cell, measure(cell, pulses), breakpoints=6, method="linear", guard=False, soc0=1)
    assert len(fitted["r0.r"].values) == len(fitted["rc1.r"].values) == 6
    assert fitted["hysteresis.m"] == cell["hysteresis.m"]
