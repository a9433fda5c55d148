"""Sources, linear systems and the other blocks of a whole system."""

import numpy as np
import pandas as pd
import pytest
from scipy import signal

from ecmblocks import Diagram, EcmWarning, ModelError, SimulationError, Stepper, simulate
from ecmblocks.blocks import (
    Block,
    Clock,
    Function,
    Integrator,
    Maximum,
    Minimum,
    PulseTrain,
    Ramp,
    RateLimiter,
    Relay,
    Sine,
    StateSpace,
    Step,
    TransferFunction,
    output,
)
from ecmblocks.diagrams.drawing.boxes import notes_on
from ecmblocks.diagrams.files.loading import from_toml

TENTHS = np.arange(101)
TIME = TENTHS / 10
INPUT = np.random.default_rng(0).normal(size=(len(TIME), 2))


@pytest.mark.parametrize(
    ("source", "expected"),
    [
        (Clock(unit="min"), TIME / 60),
        (Step(time=1, before=2, after=-1), np.where(TENTHS >= 10, -1, 2)),
        (Ramp(slope=3, time=4, before=1), np.where(TIME > 4, 1 + 3 * (TIME - 4), 1)),
        (Sine(amplitude=2, frequency=0.25, phase=np.pi / 2, offset=1), 1 + 2 * np.cos(np.pi / 2 * TIME)),
        (
            PulseTrain(amplitude=3, period=0.7, duty=3 / 7, delay=1.1, offset=1),
            1 + 3 * ((TENTHS >= 11) & ((TENTHS - 11) % 7 < 3)),
        ),
    ],
    ids=lambda each: type(each).__name__,
)
def test_a_source_and_its_edges_on_rows_that_do_not_add_up_exactly(source, expected):
    live = Stepper(source)
    assert [live.step(0.1 * bool(k))["out"] for k in TENTHS] == pytest.approx(expected, abs=1e-12)
    for timing in ("cycler", "paper"):
        run = simulate(source, duration=10, period=0.1, timing=timing)
        assert run["out"].tolist() == pytest.approx(expected, abs=1e-12)


@pytest.mark.parametrize(
    ("numerator", "denominator"),
    [([2], [3, 1]), ([1, 0], [0.001, 1]), ([0, 4, 1], [2, 0.4, 8]), ([1, 2, 3, 4], [2, 7, 5, 0])],
)
def test_a_transfer_function_is_scipys(numerator, denominator):
    block = TransferFunction(numerator=numerator, denominator=denominator)
    run = simulate(block, pd.DataFrame({"time_s": TIME, "input": INPUT[:, 0]}), timing="paper")
    expected = signal.lsim((np.trim_zeros(numerator, "f"), denominator), INPUT[:, 0], TIME, interp=False)[1]
    assert run["out"].tolist() == pytest.approx(expected, abs=1e-7 * np.abs(expected).max())


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize(("source", "longest"), [(Sine(), 0.49), (PulseTrain(period=1, duty=0.9), 0.1)])
def test_rows_too_far_apart_for_a_wave_are_warned_of(source, longest):
    simulate(source, duration=10, period=longest)
    with pytest.warns(EcmWarning, match="Use shorter rows"):
        simulate(source, duration=10, period=1.1 * longest)


def test_a_transfer_function_of_order_zero_is_a_gain():
    assert Stepper(TransferFunction(numerator=3, denominator=[2])).step(1, input=4) == {"out": 6}


def test_a_state_space_is_scipys_and_survives_its_file():
    a, b, c, d = np.array([[-1, 2], [-3, -400.0]]), [[1, 0], [2, 1]], [[1, 0], [1, 1]], [[0, 0], [0.5, 0]]
    rig = Diagram(inputs={"p": None, "q": None})
    rig.add("plant", StateSpace(a=a, b=b, c=c, d=d, initial=[1, -1]))
    for k, name in enumerate("pq", 1):
        rig.connect(name, f"plant.input{k}")
        rig.output(f"y{k}", f"plant.out{k}")
    data = pd.DataFrame({"time_s": TIME, "p": INPUT[:, 0], "q": INPUT[:, 1]})
    run = simulate(from_toml(rig.to_toml()), data, timing="paper")
    expected = signal.lsim((a, b, c, d), INPUT, TIME, [1, -1], interp=False)[1]
    assert run[["y1", "y2"]].to_numpy() == pytest.approx(expected, abs=1e-7)


def test_a_drawing_shows_coefficients_and_no_limit_that_is_out_of_reach():
    assert notes_on(TransferFunction(denominator=[30, 1])) == ["denominator = [30 1]"]
    assert "a = [0 1; -2 -3]" in notes_on(StateSpace(a=[[0, 1], [-2, -3]], b=[[0], [1]], c=[1, 0]))[0]
    assert (
        notes_on(Integrator(upper=3)) == ["initial = 0, upper = 3"] and notes_on(Minimum(inputs=["1"])) == []
    )


def test_an_integrator_leaves_its_limit_at_once():
    live = Stepper(Integrator(lower=-1, upper=2))
    found = [live.step(3, input=value)["out"] for value in (1, 100, -0.5, -1, 0.1)]
    assert found == pytest.approx([2, 2, 0.5, -1, -0.7], abs=1e-5)


@pytest.mark.parametrize("timing", ["cycler", "paper"])
def test_a_thermostat_cycles_with_the_period_of_the_closed_form(timing):
    room = Diagram()
    room.add("heater", Relay(on_above=31, off_below=29, on=0, off=2))
    room.add("balance", Function("(heat - (t - 20) / 10) / 50"))
    room.add("mass", Integrator(initial=30))
    room.connect("heater.out", "balance.heat")
    room.connect("balance.out", "mass.input")
    room.connect("mass.out", "heater.input", "balance.t")
    run = simulate(room, duration=1000, period=0.1, record=["mass.out", "heater.out"], timing=timing)
    switched_on = run["time_s"][run["heater.out"].diff() > 0]
    assert np.diff(switched_on) == pytest.approx([2 * 500 * np.log(11 / 9)] * 4, abs=0.5)
    assert (run["mass.out"].min(), run["mass.out"].max()) == pytest.approx((29, 31), abs=0.003)


def test_a_rate_limiter_gives_the_same_at_any_row_spacing():
    for rows in (1, 7):
        live = Stepper(RateLimiter(rising=2, falling=0.5, initial=1))
        found = [[live.step(2 / rows, input=u)["out"] for _ in range(rows)][-1] for u in (9, 6, -9)]
        assert found == pytest.approx([5, 6, 5])


@pytest.mark.parametrize(("kind", "expected"), [(Minimum, -1), (Maximum, 4)])
def test_an_extreme_of_any_inputs_hides_no_missing_one(kind, expected):
    live = Stepper(kind(inputs=["p", "q", "r"]))
    assert live.step(0, p=2, q=-1, r=4) == {"out": expected}
    with pytest.raises(SimulationError, match="'r' is nan"):
        live.step(0, p=2, q=-1, r=np.nan)


@pytest.mark.parametrize(
    ("make", "message"),
    [
        (lambda: TransferFunction(numerator=[1, 0, 0], denominator=[1, 1]), "higher degree"),
        (lambda: TransferFunction(denominator=[0, 0]), "cannot be zero"),
        (lambda: TransferFunction(denominator="s + 1"), "list of finite numbers"),
        (lambda: TransferFunction(), "'denominator' must be"),
        (lambda: TransferFunction(denominator=[1] * 14), "limited to 12 states"),
        (lambda: StateSpace(a=[[1, 2], [3]], b=1, c=1), "'a' must be a list of rows"),
        (
            lambda: StateSpace(a=np.eye(2), b=[1, 2], c=[1, 0]),
            "'b' is 1 x 2, but it needs a row for each state",
        ),
        (lambda: StateSpace(a=1, b=1, c=1, initial=[1, 2]), "each of the 1 states"),
        (lambda: Relay(on_above=1, off_below=2), r"'off_below' \(2\) is above 'on_above'"),
        (lambda: RateLimiter(falling=-1), "cannot be negative"),
        (lambda: PulseTrain(period=0), "must be positive"),
        (lambda: Minimum(inputs="ab"), "list of names"),
    ],
)
def test_a_wrong_setting_is_named(make, message):
    with pytest.raises(ModelError, match=message):
        make().equations()


def test_a_users_block_keeps_a_name_that_the_library_took_later(monkeypatch):
    monkeypatch.setattr(Block, "types", list(Block.types))
    text = 'outputs.y = "s.out"\nblocks.s = { type = "Step" }'
    saved = from_toml(text).to_toml()
    type("Step", (Block,), {"out": output()(lambda _: 7), "__module__": "mine"})
    assert Stepper(from_toml(text)).step(5) == {"y": 7}
    assert Stepper(from_toml(saved)).step(5) == {"y": 1}
