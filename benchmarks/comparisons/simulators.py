"""One hour at 1 Hz beside PyBaMM, thevenin and PathSim.

Each peer is built beforehand and tried at settings of rising cost. The first that is right to 1 mV RMS counts.
Their solvers take the current as linear between rows, which suits them better than our staircase, so what is
right for them is our answer to that same current.
"""

from collections.abc import Callable, Iterator
from functools import partial

import numpy as np
import pandas as pd
import pathsim
import pathsim.blocks
import pathsim.solvers
import pybamm
import thevenin

import ecmblocks
from comparisons.measuring import Row, duration, in_turn
from comparisons.workloads import SOC0, exported, in_voltage_form, tabled_cell
from ecmblocks import Diagram

Settings = Iterator[tuple[str, Callable[[], np.ndarray]]]
AGREEMENT = 1e-3


def in_pybamm(cell: Diagram, time: np.ndarray, current: np.ndarray, loosened: bool = False) -> Settings:
    module = exported(cell, "pybamm")
    values = module["get_parameter_values"](SOC0)
    values["Current function [A]"] = pybamm.Interpolant(time, current, pybamm.t)
    for tolerance in (1e-2, 1e-3, 3e-4, 1e-4) if loosened else (None,):
        tolerances = {"rtol": tolerance, "atol": tolerance} if tolerance else {}
        solver = pybamm.IDAKLUSolver(
            output_variables=["Voltage [V]"], options={"compile": True}, **tolerances
        )
        simulation = pybamm.Simulation(module["get_model"](), parameter_values=values, solver=solver)

        def run(simulation: pybamm.Simulation = simulation) -> np.ndarray:
            return simulation.solve(time[[0, -1]], t_interp=time)["Voltage [V]"].entries

        yield (
            f"compiled, tolerances loosened to {tolerance:g}"
            if tolerance
            else "compiled, its own tolerances",
            run,
        )


def in_thevenin(cell: Diagram, time: np.ndarray, current: np.ndarray) -> Settings:
    simulation = exported(cell, "thevenin")["get_simulation"](SOC0)
    for tolerance in (1e-2, 1e-3, 1e-4, 1e-5):
        experiment = thevenin.Experiment(rtol=tolerance, atol=tolerance / 10)
        experiment.add_step("current_A", lambda t: np.interp(t, time, current), time)
        yield f"tolerance {tolerance:g}", lambda each=experiment: simulation.run(each).vars["voltage_V"]


def in_pathsim(cell: Diagram, time: np.ndarray, current: np.ndarray) -> Settings:
    """The whole cell as one block, since each further block would cost time."""
    tables = {
        name: (p.value.axes["soc"], p.value.values)
        for name, p in cell.parameters().items()
        if hasattr(p.value, "axes")
    }
    per_coulomb, gamma = 1 / (3600 * cell["counter.capacity"]), cell["hysteresis.gamma"]

    def rates(x: np.ndarray, u: np.ndarray, t: float) -> np.ndarray:
        z, v1, v2, h = x
        r1, tau1, r2, tau2, m = (
            np.interp(z, *tables[name]) for name in ("rc1.r", "rc1.tau", "rc2.r", "rc2.tau", "hysteresis.m")
        )
        i = u[0]
        return np.array(
            [
                -i * per_coulomb,
                (r1 * i - v1) / tau1,
                (r2 * i - v2) / tau2,
                -gamma * per_coulomb * (i * m + abs(i) * h),
            ]
        )

    def voltage(x: np.ndarray, u: np.ndarray, t: float) -> float:
        return (
            np.interp(x[0], *tables["ocv.voltage"])
            - np.interp(x[0], *tables["r0.r"]) * u[0]
            - x[1]
            - x[2]
            + x[3]
        )

    def run(solver: type) -> np.ndarray:
        source, scope = pathsim.blocks.Source(lambda t: np.interp(t, time, current)), pathsim.blocks.Scope()
        system = pathsim.blocks.DynamicalSystem(rates, voltage, np.array([SOC0, 0, 0, 0]))
        wires = [pathsim.Connection(source, system), pathsim.Connection(system, scope)]
        pathsim.Simulation([source, system, scope], wires, dt=1.0, Solver=solver, log=False).run(time[-1])
        return scope.read()[1][0][: len(time)]

    for solver in (pathsim.solvers.EUF, pathsim.solvers.SSPRK22):
        yield solver.__name__, lambda solver=solver: run(solver)


def for_linear_current(cell: Diagram, time: np.ndarray, current: np.ndarray, parts: int = 200) -> np.ndarray:
    fine = np.linspace(time[0], time[-1], parts * (len(time) - 1) + 1)
    demand = pd.DataFrame({"time_s": fine, "current_a": np.interp(fine, time, current)})
    return ecmblocks.simulate(cell, demand, soc0=SOC0)["voltage_v"].to_numpy()[::parts]


def compare() -> Iterator[Row]:
    driving = ecmblocks.simulate("ecm", protocol="Drive wltp-like for 1 hour using 60% SOC", soc0=SOC0)
    cycle = driving[["time_s", "current_a"]]
    time, current = (cycle[name].to_numpy() for name in cycle)
    for peer, model, settings, rounds in [
        ("PyBaMM", "ecm", in_pybamm, 30),
        ("PyBaMM", "ecm", partial(in_pybamm, loosened=True), 30),
        ("thevenin", "ecmh", in_thevenin, 1),
        ("PathSim", "ecmh", in_pathsim, 1),
    ]:
        cell = in_voltage_form(tabled_cell(model))
        expected = for_linear_current(cell, time, current)
        for setting, run in settings(cell, time, current):  # noqa: B007 - the last one tried is reported
            voltage = run()
            gap = np.sqrt(np.mean((voltage - expected) ** 2)) if len(voltage) == len(time) else np.inf
            if gap < AGREEMENT:
                break
        ours, theirs = in_turn(
            partial(ecmblocks.simulate, cell, cycle, soc0=SOC0), run, rounds, runs=(100, 2)
        )
        yield Row(
            f"Simulate `{model}` with tables, 1 h of driving at 1 Hz",
            duration(ours),
            f"{peer} ({setting}): {duration(theirs)}",
            f"{theirs / ours:,.0f} times faster; {1e3 * gap:.2f} mV RMS apart",
            "100 times",
            theirs >= 100 * ours and gap < AGREEMENT,
        )
