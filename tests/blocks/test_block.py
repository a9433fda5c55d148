import pickle

import pandas as pd
import pytest

from ecmblocks import ModelError, Setting, simulate
from ecmblocks.blocks import (
    Block,
    Constant,
    Delay,
    Function,
    Gain,
    Input,
    Product,
    RCPair,
    Resistor,
    Saturation,
    State,
    Sum,
    output,
)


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
        (lambda: Saturation(lower=1, upper=0).equations(), "above"),
    ],
)
def test_bad_arguments_are_named(make, message):
    with pytest.raises(ModelError, match=message):
        make()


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
