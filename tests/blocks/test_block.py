import pickle
import tomllib

import pandas as pd
import pytest

from ecmblocks import Diagram, EcmWarning, ModelError, Setting, load, simulate
from ecmblocks.blocks import (
    Block,
    Constant,
    CoulombCounter,
    Delay,
    Function,
    Gain,
    Input,
    Parameter,
    Product,
    RCPair,
    Resistor,
    Saturation,
    State,
    Sum,
    output,
)
from ecmblocks.blocks.symbolic.tables import flat
from ecmblocks.diagrams.files.loading import Loader


@pytest.mark.parametrize(
    ("make", "message"),
    [
        (lambda: RCPair(r=0.01, tua=2), "Did you mean 'tau'"),
        (lambda: RCPair(r=0.01), "'tau' needs a value, in s"),
        (lambda: RCPair(tau=1, c=100), "not both"),
        (lambda: RCPair(tau=0), "must be positive"),
        (lambda: RCPair(tau=1, state="volts"), "Did you mean 'voltage'"),
        (lambda: Resistor(r=-0.01), "cannot be negative"),
        (lambda: Resistor(r="0.01"), "without quotes"),
        (lambda: Resistor(r=Setting(0.01, bounds=(1, 0))), "lower, upper"),
        (lambda: Parameter(0.01), "A unit must be text"),
        (lambda: Gain(unit=1), "A unit must be text"),
        (lambda: Saturation(lower=1, upper=0).equations(), "above"),
    ],
)
def test_bad_arguments_are_named(make, message):
    with pytest.raises(ModelError, match=message):
        make()


@pytest.mark.parametrize(
    ("block", "message"),
    [
        ('type = "CoulombCounter", capacity = 3, efficiency = 1.9', "fraction of 1, but it is 1.9"),
        (
            'type = "CoulombCounter", capacity = 3, efficiency = { soc = [0, 1], values = [1, 1.9] }',
            "it is 1.9",
        ),
        ('type = "Vehicle", efficiency = 88', "give 0.88"),
        ('type = "Vehicle", regeneration = 1.2', "it is 1.2"),
        ('type = "PulseTrain", duty = 50', "give 0.5"),
    ],
)
def test_a_saved_fraction_above_one_opens_with_a_warning(block, message):
    with pytest.warns(EcmWarning, match=message):
        made = Loader().block(tomllib.loads(f"block = {{ {block} }}")["block"])
    assert max(flat(each.value).max() for each in made.parameters().values() if each.unit == "1") > 1.1


def test_faults_in_a_users_equations_are_located():
    class Mistyped(Block):
        charge = State("C")

        def step(self, dt):
            return {"chrage": self.charge}

    class Broken(Block):
        current = Input("A")

        @output("V")
        def drop(self):
            return self.curent

    with pytest.raises(ModelError, match="Did you mean 'charge'"):
        Mistyped().equations()
    with pytest.raises(ModelError, match=r"Broken.*curent.*test_block.py, line"):
        Broken().equations()


def test_with_values_keeps_the_bounds_and_leaves_the_original():
    first = RCPair(tau=Setting(2, bounds=(1, 5)))
    second = pickle.loads(pickle.dumps(first.with_values({"tau": 3})))
    assert (first["tau"], second["tau"], second.parameters()["tau"].bounds) == (2, 3, (1, 5))


@pytest.mark.parametrize("timing", ["cycler", "paper"])
@pytest.mark.parametrize(
    ("block", "expected"),
    [
        (Sum(), [3, 0, 5]),
        (Sum(add=["a"], subtract=["b", "input"]), [-2, -2, -2]),
        (Gain(gain=2), [2, -4, 6]),
        (Product(), [2, -4, 6]),
        (Constant(value=7), [7, 7, 7]),
        (Saturation(lower=-1, upper=2), [1, -1, 2]),
        (Delay(initial=9), [9, 1, -2]),
        (Function(lambda a, b, k=10: k * a + b), [12, -18, 32]),
        (Function("k * abs(a)", k=2), [2, 4, 6]),
    ],
)
def test_signal_blocks(block, expected, timing):
    data = pd.DataFrame({"time_s": [0, 1, 1], "input": [1, -2, 3], "a": [1, -2, 3], "b": 2})
    assert simulate(block, data, timing=timing)["out"].tolist() == expected


def test_an_efficiency_may_be_what_a_sensor_or_a_fit_within_its_bounds_gave():
    assert CoulombCounter(capacity=3, efficiency=1.004)["efficiency"] == 1.004
    assert CoulombCounter(capacity=3, efficiency=Setting(1.3, bounds=(0.5, 1.5)))["efficiency"] == 1.3


def test_in_finds_parameters_and_blocks():
    cell = load("ecm")
    assert [name in cell for name in ("r0.r", "r0", "r0.R", "r", 0)] == [True, True, False, False, False]
    assert "r" in Resistor() and "tau" not in Resistor()
    with pytest.raises(TypeError, match="not iterable"):
        list(cell)


@pytest.mark.parametrize("state", ["current", "voltage"])
def test_an_rc_pair_with_no_resistance_is_a_short_circuit(state):
    data = pd.DataFrame({"time_s": [0, 1, 1, 2], "current_a": 2.0})
    assert simulate(RCPair(r=0, c=100, state=state), data).iloc[:, -1].tolist() == [0, 0, 0, 0]


def test_an_empty_unit_is_open_as_in_a_model_file():
    class Doubler(Block):
        x = Input("")

        @output("")
        def y(self):
            return 2 * self.x

    diagram = Diagram(inputs={"u": "V", "spare": ""})
    diagram.add("double", Doubler())
    diagram.connect("u", "double.x")
    diagram.output("y", "double.y")
    assert [diagram.equations().units[name] for name in ("double.x", "y", "spare")] == ["V", None, None]
