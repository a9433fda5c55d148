"""A result depends on the data and on what was asked for, never on a typed value, a spelling or an earlier fit.

The cell is simulated, with a slow error on top that no circuit describes, so that the priors have a say.
"""

import numpy as np
import pytest

from ecmblocks import EcmWarning, ModelError, Setting, Table, fit, load, simulate
from ecmblocks.blocks import Block, Input, Parameter, RCPair, SelfDischarge, State, output, relax
from ecmblocks.diagrams.files.loading import from_toml
from ecmblocks.studies.fitting.priors import Circuit

SOCS = np.linspace(0, 1, 201)
OCV = Table(3.45 + 0.6 * SOCS - 0.5 * np.exp(-SOCS / 0.06) + 0.03 * np.sin(9 * SOCS), soc=SOCS)
PULSES = [(0, 30), *10 * [(6, 10), (0, 90), (-4, 15), (0, 90), (1, 720), (0, 900)]]


@pytest.fixture(scope="module")
def cell(truth):
    return truth.with_values({"ocv.voltage": OCV, "counter.capacity": 2.0})


@pytest.fixture(scope="module")
def data(cell, measure):
    record = measure(cell, PULSES, dt=2.0, temperature_c=23.0)
    return record.assign(voltage_v=record["voltage_v"] + 0.003 * np.sin(record["time_s"] / 400))


@pytest.fixture(scope="module")
def slow(cell, measure):
    return measure(cell, [(0, 120), (0.1, 72_000), (0, 3600), (-0.1, 72_000)], dt=60)


def with_pairs(*pairs):
    model = load("ecmh")
    for name in ("rc1", "rc2"):
        model.remove(name)
    for k, pair in enumerate(pairs, 1):
        model.add(f"rc{k}", pair)
    return model


def assert_same_voltage(first, second, record, millivolts=0.05):
    one, other = (simulate(model, record, soc0=1)["voltage_v"] for model in (first, second))
    assert 1e3 * np.abs(one - other).max() < millivolts


@pytest.mark.parametrize("count", [1, 2, 3])
def test_any_typed_values_give_the_same_fit(data, count):
    rng = np.random.default_rng(count)

    def typed():
        pairs = [RCPair(r=10 ** rng.uniform(-4, -1), tau=10 ** rng.uniform(-0.3, 3)) for _ in range(count)]
        values = {"r0.r": 10 ** rng.uniform(-3, -0.5), "hysteresis.gamma": 10 ** rng.uniform(0, 3)}
        return with_pairs(*pairs).with_values(values | {"hysteresis.m": rng.uniform(0, 0.1)})

    first, second = (fit(typed(), data) for _ in range(2))
    assert_same_voltage(first, second, data)
    assert first["rc1.tau"] == pytest.approx(second["rc1.tau"], rel=1e-3)
    if count == 2:
        assert [first["rc1.tau"], first["rc2.tau"]] == pytest.approx([5, 130], rel=0.25)


def test_equal_time_constants_come_apart_without_the_guard_too(cell, measure):
    model = with_pairs(RCPair(tau=10), RCPair(tau=10))
    model = model.with_values(
        {name: cell[name] for name in ("ocv.voltage", "counter.capacity", "hysteresis.m")}
    )
    fitted = fit(model, measure(cell, PULSES[:25]), guard=False, breakpoints=1, soc0=1)
    assert [fitted["rc1.tau"], fitted["rc2.tau"]] == pytest.approx([5, 130], rel=0.05)


@pytest.mark.parametrize("source", ["records", "slow test", "table"])
def test_a_second_fit_changes_nothing(data, slow, source):
    ocv = {"records": (), "slow test": slow, "table": OCV}[source]
    first = fit(with_pairs(RCPair(tau=1)), data, ocv=ocv)
    second = fit(from_toml(first.to_toml()), data, ocv=ocv)
    assert_same_voltage(first, second, data)
    for key in ("soc_definition", "assumed", "temperature_c", "from_data"):
        assert second.provenance[key] == first.provenance[key]


def test_a_further_record_gives_what_fitting_both_at_once_does(cell, measure, data):
    more = measure(cell, [(0, 10), (2, 3400), (0, 600)], dt=2.0, temperature_c=23.0)
    assert_same_voltage(fit(fit("ecmh", data), [data, more]), fit("ecmh", [data, more]), data)


def test_refitting_one_parameter_keeps_the_rest_and_what_was_known_of_it(cell, measure, data, slow):
    first = fit("ecmh", data, ocv=slow)
    aged = measure(cell.with_values({"r0.r": 0.04}), PULSES[:25], temperature_c=23.0)
    second = fit(first, aged, ocv=slow, free=["r0.r"])
    assert second["r0.r"](soc=0.8) == pytest.approx(0.04, rel=0.05)
    assert [name for name in first.parameters() if second[name] != first[name]] == ["r0.r"]
    assert second.provenance["std"]["rc2.tau"] == first.provenance["std"]["rc2.tau"]
    assert second.provenance["range"]["soc"][0] < 0.01
    assert second.provenance["soc_definition"] == first.provenance["soc_definition"]


def pair_in(ohms, seconds, per_ohm=1, per_second=1):
    class Pair(Block):
        current = Input("amps")
        r = Parameter(ohms, 0.3 * per_ohm, bounds=(0, per_ohm), over="soc")
        tau = Parameter(seconds, 700 * per_second, bounds=(0.1 * per_second, 1e4 * per_second))
        felt = State("A")

        @output("Volt")
        def drop(self):
            return self.r / per_ohm * self.felt

        def step(self, dt):
            return {"felt": relax(self.felt, self.current, dt * per_second / self.tau)}

    return Pair()


@pytest.mark.parametrize("units", [("Ohm", "sec"), ("Ω", "seconds"), ("mOhm", "min", 1000, 1 / 60)])
def test_the_spelling_of_a_unit_does_not_matter(data, units):
    fitted = fit(with_pairs(pair_in(*units)), data)
    assert_same_voltage(fitted, fit(with_pairs(RCPair(tau=1)), data), data, millivolts=0.5)
    assert "warnings" not in fitted.provenance


def test_a_parameter_of_unknown_kind_is_named_until_it_has_a_prior(data):
    model = with_pairs(pair_in(None, "jiffy"))
    with pytest.warns(
        EcmWarning, match=r"kind of 'rc1\.r' \(no unit\), 'rc1\.tau' \(jiffy\).*--prior rc1\.r="
    ):
        fit(model, data, method="linear")
    assert "warnings" not in fit(model, data, priors={"rc1.r": (0.02, 0.02), "rc1.tau": (50, 100)}).provenance


def test_each_parameter_of_a_circuit_has_its_kind():
    model = load("ecmh")
    model.add("rc3", RCPair(r=0.01, c=1))
    model.add("leak", SelfDischarge())
    model.connect("leak.total", "counter.current")
    kinds = Circuit(model).kinds
    assert [kinds[f"{name}.r"] for name in ("r0", "rc1", "rc2", "rc3", "leak")] == [
        *("instant", "quick", "slow", "quick", "unknown")
    ]
    assert (kinds["rc3.c"], kinds["rc1.tau"], kinds["ocv.voltage"]) == ("capacitance", "time constant", "ocv")


@pytest.mark.parametrize("guard", [True, False])
def test_a_stated_prior_decides_what_the_data_leaves_open_and_is_shown_as_assumed(cell, measure, guard):
    coarse = measure(cell, 5 * [(0, 1800), (1, 1200)], dt=600)
    options = {"free": ["r0.r", "rc1.tau"], "soc0": 1, "breakpoints": 1, "guard": guard}
    fitted = fit(cell, coarse, priors={"rc1.tau": (12, 2)}, **options)
    assert fitted["rc1.tau"] == pytest.approx(12, rel=0.01) and fitted.provenance["assumed"] == ["rc1.tau"]
    assert fitted.provenance["std"]["rc1.tau"] == pytest.approx(2, rel=0.1)


def test_the_data_overrules_a_loose_prior_and_not_a_tight_one(data):
    loose, tight = (fit("ecmh", data, priors={"rc2.tau": (400, std)})["rc2.tau"] for std in (800, 1))
    assert loose == pytest.approx(130, rel=0.25) and tight == pytest.approx(400, rel=0.01)


def test_a_prior_is_kept_in_a_model_file():
    model = from_toml('extends = "ecm"\nblocks.rc2.tau = { prior = { mean = 120, std = 30 } }')
    assert model.parameters() == load("ecm").with_values({"rc2.tau": Setting(prior=(120, 30))}).parameters()
    again = from_toml(model.to_toml()).with_values({"rc2.tau": 70}).parameters()["rc2.tau"]
    assert (again.value, again.prior, again.bounds) == (70, (120, 30), (25, 1000))


@pytest.mark.parametrize(
    ("address", "prior", "message"),
    [
        ("rc2.tau", (120, 0), "positive 'std'"),
        ("rc2.tau", {"mean": 120}, "'mean' and a 'std'"),
        ("rc2.tau", ("a", 1), "finite number"),
        ("r0.r", (-1, 1), "cannot be negative"),
        ("ocv.voltage", (3.7, 1), "OCV table instead"),
    ],
)
def test_a_prior_that_cannot_be_meant_is_refused(address, prior, message):
    with pytest.raises(ModelError, match=message):
        load("ecm").with_values({address: Setting(prior=prior)})


@pytest.mark.parametrize("time_constants", [(3,), (12,), (30,), (2, 20), (1, 8, 600), (40, 900)])
def test_time_constants_far_from_the_usual_ones_are_measured(cell, measure, time_constants):
    curves = {name: cell[name] for name in ("ocv.voltage", "counter.capacity", "hysteresis.m")}
    true = with_pairs(*(RCPair(r=0.01, tau=tau) for tau in time_constants)).with_values(curves)
    guess = with_pairs(*(RCPair(tau=100) for _ in time_constants)).with_values(curves)
    fitted = fit(guess, measure(true, PULSES))
    assert [fitted[name] for name in fitted.parameters() if "tau" in name] == pytest.approx(
        time_constants, rel=0.08
    )


def test_the_slowest_pair_stays_slow_unless_the_data_clearly_asks(cell, measure):
    """The slow error is larger than what the quicker pair would gain."""
    record = measure(cell.with_values({"rc2.tau": 25}), PULSES)
    record["voltage_v"] += 0.02 * np.sin(record["time_s"] / 150)
    model = with_pairs(RCPair(tau=1), RCPair(tau=1))
    assert fit(model, record)["rc2.tau"] > 37
