"""The exported files, run in the real PyBaMM and thevenin."""

import numpy as np
import pandas as pd
import pytest

import ecmblocks
from ecmblocks import Arrhenius, ModelError, Table
from ecmblocks.blocks import Block, Input, Parameter, State, asinh, exp, output, sign
from ecmblocks.blocks.library.asymmetric_resistor import AsymmetricResistor
from ecmblocks.blocks.library.coulomb_counter import CoulombCounter
from ecmblocks.blocks.library.drives import PowerDrive, VoltageDrive
from ecmblocks.blocks.library.hysteresis import Hysteresis
from ecmblocks.blocks.library.instant_hysteresis import InstantHysteresis
from ecmblocks.blocks.library.ocv import OCV
from ecmblocks.blocks.library.rc_pair import RCPair
from ecmblocks.blocks.library.resistor import Resistor
from ecmblocks.blocks.library.thermal import Thermal
from ecmblocks.blocks.library.warburg import Warburg
from ecmblocks.solvers.export.peer_files import peer_file
from ecmblocks.solvers.simulator import simulator

DT = 0.1  # a demanded power or voltage is met once a row here, and all the time in the peers


def ours(cell, steps, soc0, temperature):
    """Each step is (mode, value, seconds). Gives the signals at every whole second."""
    drives = {"current": cell, "power": PowerDrive(cell), "setpoint": VoltageDrive(cell)}
    state, parts = None, []
    for mode, value, seconds in steps:
        equations = drives[mode].equations()
        runner = simulator(equations, sorted({"current", *equations.outputs}))
        inputs = {mode: value, "temperature": temperature, "ambient": temperature}
        state = runner.start(inputs, soc0) if state is None else state
        run = runner.run(np.full(round(seconds / DT), DT), inputs, state)
        state = run.state
        parts.append(pd.DataFrame(run.signals)[round(1 / DT) - 1 :: round(1 / DT)])
    return pd.concat(parts)


def in_pybamm(module, steps, soc0, temperature):
    import pybamm

    model, values = module["get_model"](), module["get_parameter_values"](soc0, temperature)
    solver = pybamm.IDAKLUSolver(rtol=1e-8, atol=1e-8)
    names = {"voltage": "Voltage [V]", "current": "Current [A]", "temperature": "Cell temperature [degC]"}
    if len(steps) > 3:  # one step for each current would be slow
        ends = np.cumsum([seconds for _, _, seconds in steps])
        corners = np.c_[np.r_[0, ends[:-1] + 1e-6], ends].ravel()
        values["Current function [A]"] = pybamm.Interpolant(
            corners, np.repeat([v for _, v, _ in steps], 2), pybamm.t
        )
        solution = pybamm.Simulation(model, parameter_values=values, solver=solver).solve(corners)
    else:
        kinds = {"current": pybamm.step.current, "power": pybamm.step.power, "setpoint": pybamm.step.voltage}
        experiment = pybamm.Experiment(
            [kinds[mode](value, duration=seconds) for mode, value, seconds in steps]
        )
        solution = pybamm.Simulation(
            model, parameter_values=values, solver=solver, experiment=experiment
        ).solve()
    time = np.arange(1, sum(seconds for _, _, seconds in steps) + 1) - 1e-5
    return {name: solution[theirs](time) for name, theirs in names.items()}


def in_thevenin(module, steps, soc0, temperature):
    import thevenin

    experiment = thevenin.Experiment(rtol=1e-7, atol=1e-8)
    modes = {"current": "current_A", "power": "power_W", "setpoint": "voltage_V"}
    for mode, value, seconds in steps:
        experiment.add_step(modes[mode], float(value), np.arange(seconds + 1.0))
    solution = module["get_simulation"](soc0, temperature).run(experiment)
    assert all(solution.success)
    starts = np.cumsum([0] + [seconds + 1 for _, _, seconds in steps[:-1]])
    found = {name: np.delete(values, starts, axis=0) for name, values in solution.vars.items()}
    return {
        "voltage": found["voltage_V"],
        "current": found["current_A"],
        "temperature": found["temperature_K"] - 273.15,
    }


def gaps(cell, peer, steps, soc0, temperature=25.0):
    pytest.importorskip(peer, reason=f"{peer} is not installed: pip install '.[peers]'")
    module = {}
    exec(peer_file(cell.equations(), peer, "cell").text, module)
    theirs = {"pybamm": in_pybamm, "thevenin": in_thevenin}[peer](module, steps, soc0, temperature)
    expected = ours(cell, steps, soc0, temperature)
    return {name: np.abs(theirs[name] - expected[name]).max() for name in theirs if name in expected}


def as_far_as_it_goes(tabled_cell, peer, voltage_form=True, **changes):
    lacking = (
        {"hysteresis": None} if peer == "pybamm" else {"counter": CoulombCounter(capacity=3, efficiency=0.98)}
    )
    return tabled_cell(voltage_form, **lacking | changes)


DRIVE = [("current", value, 20) for value in np.r_[6, np.random.default_rng(0).normal(0, 4, 59) + 7.5]]
PULSES = [("current", 9.0, 300), ("current", 0.0, 60), ("current", -6.0, 100)]
PEERS = pytest.mark.parametrize("peer", ["pybamm", "thevenin"])


@PEERS
@pytest.mark.parametrize(
    ("steps", "soc0"),
    [
        pytest.param(DRIVE, 1.0, id="drive cycle"),
        pytest.param(
            [("current", 0.0, 10), ("power", 25.0, 600), ("power", -10.0, 120)], 0.55, id="power step"
        ),
        pytest.param([("current", -3.0, 2700), ("setpoint", 4.15, 900)], 0.05, id="CC-CV"),
    ],
)
def test_the_voltage_form_agrees_within_a_millivolt(tabled_cell, peer, steps, soc0):
    found = gaps(as_far_as_it_goes(tabled_cell, peer), peer, steps, soc0)
    assert found["voltage"] < 2e-4 and found["current"] < 5e-3


@PEERS
def test_the_other_form_has_the_gap_that_is_reported(tabled_cell, peer):
    cell = as_far_as_it_goes(tabled_cell, peer, voltage_form=False)
    gap = peer_file(cell.equations(), peer, "cell").gap
    assert gap.blocks == ["rc1", "rc2", "hysteresis"][: 2 + (peer == "thevenin")]
    pulses = [
        ("current", 3 * rate, seconds) for rate, seconds in [(2, 30), (0, 30), (-1, 10), (1, 130), (0, 100)]
    ]
    found = gaps(cell, peer, [*pulses * 18, ("current", -1.5, 6480)], 0.95)["voltage"]
    assert found > 1e-3 and gap.largest_v == pytest.approx(found, rel=0.05)


def test_no_gap_is_reported_where_there_is_none(tabled_cell):
    for cell in (tabled_cell(voltage_form=True), ecmblocks.load("ecmh")):
        assert peer_file(cell.equations(), "thevenin", "cell").gap is None


@PEERS
def test_axes_go_by_name_and_heat_agrees(tabled_cell, peer):
    r0 = Table([[0.06, 0.04, 0.05], [0.03, 0.015, 0.02]], temperature=[8, 20], soc=[0.3, 0.5, 0.7])
    cell = tabled_cell(
        hysteresis=None,
        r0=Resistor(r=r0),
        rc1=RCPair(r=Arrhenius(0.01, 3e4), c=500, state="voltage"),
        rc2=RCPair(r=Table([0.01, 0.02], soc=[0.6, 0.7], outside="extend"), tau=40, state="voltage"),
        thermal=Thermal(heat_capacity=40, resistance=8, entropic=2e-4 * (peer == "pybamm")),
    )
    found = gaps(cell, peer, PULSES, 0.8, temperature=5.0)
    assert found["voltage"] < 5e-4 and found["temperature"] < 0.02


@PEERS
def test_a_cell_with_no_pair_stays_at_the_temperature_given(peer):
    cell = ecmblocks.load("rint").with_values({"r0.r": Arrhenius(0.02, 3e4)})
    assert gaps(cell, peer, PULSES, 0.8, temperature=0.0)["voltage"] < 1e-5


@PEERS
def test_a_pair_whose_resistance_reaches_zero(tabled_cell, peer):
    pair = RCPair(r=Table([0.01, 0, 0, 0.01], soc=[0, 0.6, 0.7, 1]), tau=5, state="voltage")
    assert gaps(as_far_as_it_goes(tabled_cell, peer, rc1=pair), peer, PULSES, 0.8)["voltage"] < 2e-4


def test_a_ladder_and_a_hysteresis_that_never_moves(tabled_cell):
    cell = tabled_cell(True, ladder=Warburg(terms=3), hysteresis=Hysteresis(gamma=0))
    assert gaps(cell, "thevenin", PULSES, 1.0)["voltage"] < 2e-4


class Kinetics(Block):
    current = Input("A")

    @output("V")
    def drop(self):
        return 0.05 * asinh(self.current / 2)


class Charge(Block):
    """An RC pair with the capacitor's charge as its state."""

    current = Input("A")
    c = Parameter("F", 2000.0)
    q = State("C")

    @output("V")
    def drop(self):
        return self.q / self.c

    def step(self, dt):
        decay = exp(-dt / 30)
        return {"q": decay * self.q + (1 - decay) * 30 * self.current}


def test_a_users_own_blocks_and_a_table_over_current_run_in_pybamm(tabled_cell):
    r0 = Table([[0.05, 0.03], [0.03, 0.02], [0.02, 0.01]], current=[-5, 0, 12], soc=[0, 1])
    assert (
        gaps(tabled_cell(True, hysteresis=None, r0=Resistor(r=r0)), "pybamm", PULSES, 0.8)["voltage"] < 2e-4
    )
    cell = tabled_cell(
        True, hysteresis=None, rc1=Charge(), kinetics=Kinetics(), uneven=AsymmetricResistor(r_charge=0.02)
    )
    assert gaps(cell, "pybamm", PULSES, 0.8)["voltage"] < 2e-4


class Friction(Kinetics):
    @output("V")
    def drop(self):
        return 0.01 * sign(self.current)


class Quadratic(Charge):
    @output("V")
    def drop(self):
        return self.q * abs(self.q) / 1e6


OVER_SOC = {"soc": [0, 1]}


@pytest.mark.parametrize(
    ("peer", "changes", "reason"),
    [
        ("pybamm", {"h": Hysteresis()}, "no hysteresis, which 'h' is"),
        (
            "pybamm",
            {"counter": CoulombCounter(capacity=3, efficiency=0.99)},
            "efficiency, and that of 'counter' is 0.99",
        ),
        (
            "pybamm",
            {"counter": CoulombCounter(capacity=Table([2, 3], temperature=[0, 25]))},
            "'counter.capacity'",
        ),
        (
            "pybamm",
            {"ocv": OCV(voltage=Table([3, 4], temperature=[0, 25]))},
            "'ocv.voltage'.*--input temperature",
        ),
        ("pybamm", {"x": Friction()}, "that of 'x' jumps"),
        ("pybamm", {"x": Quadratic()}, "'x.q' is neither"),
        (
            "pybamm",
            {"t": Thermal(resistance=Table([5, 9], **OVER_SOC))},
            "constant properties, and 't' is not",
        ),
        ("thevenin", {"r0": Resistor(r=Table([0.02, 0.01], current=[0, 9]))}, "'current', as 'r0.r'"),
        ("thevenin", {"rc1": RCPair(tau=Table([2, 1], current=[0, 9]))}, "'current', as 'rc1.tau'"),
        ("thevenin", {"x": AsymmetricResistor(r_charge=0.02)}, "'current', as 'x'"),
        ("thevenin", {"x": InstantHysteresis()}, "'x.direction' is not the state of a differential"),
        ("thevenin", {"h": Hysteresis(gamma=Table([9, 50, 50], soc=[0, 1e-5, 1]))}, "constant gamma"),
        ("pybamm", {"x": Resistor(r=Table([0.1, 0.2], ambient=[0, 9]))}, "'ambient', as 'x.r'"),
        ("thevenin", {"r0": None}, "series resistance above zero"),
        ("thevenin", {"a": Hysteresis(), "b": Hysteresis()}, "none is left for 'b'"),
        ("thevenin", {"h": Hysteresis(gamma=Table([20, 50], **OVER_SOC))}, "constant gamma.*'h'"),
        ("thevenin", {"h": Hysteresis(m=Arrhenius(0.01, 1e4))}, "'temperature', as 'h.m'"),
        ("thevenin", {"t": Thermal(entropic=1e-4)}, "no entropic heat, which 't' has"),
        ("thevenin", {"t": Thermal(), "h": Hysteresis()}, "leaves hysteresis out of the heat"),
    ],
)
def test_what_a_peer_lacks_is_refused_by_name(tabled_cell, peer, changes, reason):
    with pytest.raises(ModelError, match=reason):
        peer_file(tabled_cell(hysteresis=None, **changes).equations(), peer, "cell")


def test_what_is_not_a_cell_is_refused():
    cell = ecmblocks.load("ecm")
    for block in (PowerDrive(cell), ecmblocks.kalman_filter(cell)):
        with pytest.raises(ModelError, match="it takes a cell"):
            peer_file(block.equations(), "pybamm", "cell")


def test_names_stay_data(tabled_cell):
    pytest.importorskip("thevenin", reason="thevenin is not installed: pip install '.[peers]'")
    name = '\'"""]); raise SystemExit # $x \\'
    module = {}
    exec(
        peer_file(
            tabled_cell(**{name: Resistor(r=Table([0.1, 0.2], soc=[0, 1]))}).equations(), "thevenin", name
        ).text,
        module,
    )
    assert module["CIRCUIT"]["model"] == name and f"{name}.r" in module["CIRCUIT"]["tables"]
