"""Time and memory of `solve` on the casadi route, against the number of time points.

The model is a hand-built Pyomo fit of simulated data. Each size runs in a process of its own (Linux or macOS).
"""

import resource
import subprocess
import sys
import time

import numpy as np
import pyomo.environ as pyo

from ecmblocks.solvers.nlp.ipopt import solve

# Each table's true value, start and bounds, in milliohms and seconds.
TABLES = {
    "r0": (25, 20, (0, 1000)),
    "r1": (12, 15, (0, 1000)),
    "r2": (15, 10, (0, 1000)),
    "tau1": (3, 2, (0.5, 25)),
    "tau2": (70, 50, (30, 500)),
}
CASES = [(150, 1), (3_000, 20), (30_000, 20)]  # time points and breakpoints


def advance(states, current, dt, tables, gamma, exp):
    """The next states of two RC pairs and hysteresis."""
    targets = current, current, -float(np.sign(current))
    exponents = -dt / tables["tau1"], -dt / tables["tau2"], -abs(current) * dt / 1e4 * gamma
    return [
        to + exp(power) * (state - to) for state, to, power in zip(states, targets, exponents, strict=True)
    ]


def overpotential(states, current, tables):
    return 20 * states[2] - tables["r0"] * current - tables["r1"] * states[0] - tables["r2"] * states[1]


def fit_model(points, breakpoints):
    random = np.random.default_rng(0)
    currents = np.repeat(random.choice([0, 0, 1, 3, -1.5], points // 15), 15).tolist()
    steps = np.tile(np.geomspace(0.2, 30, 15), points // 15).tolist()
    positions = np.linspace(0, breakpoints - 1, points, endpoint=False).tolist()
    true, start = ({name: row[column] for name, row in TABLES.items()} for column in (0, 1))

    model = pyo.ConcreteModel()
    model.table = pyo.Var(
        list(TABLES),
        range(breakpoints),
        initialize=lambda _, name, __: start[name],
        bounds=lambda _, name, __: TABLES[name][2],
    )
    model.gamma = pyo.Var(initialize=30, bounds=(0, 3000))
    model.state = pyo.Var(range(points), range(3))
    model.dynamics = pyo.ConstraintList()
    truth = guess = states = [0.0] * 3
    squares = []
    for k, (current, dt, position) in enumerate(zip(currents, steps, positions, strict=True)):
        left, weight = int(position), position % 1
        tables = {name: model.table[name, left] for name in TABLES}
        if weight:
            tables = {
                name: (1 - weight) * tables[name] + weight * model.table[name, left + 1] for name in TABLES
            }
        truth = advance(truth, current, dt, true, 60, np.exp)
        guess = advance(guess, current, dt, start, 30, np.exp)
        updates = advance(states, current, dt, tables, model.gamma, pyo.exp)
        states = [model.state[k, n] for n in range(3)]
        for state, update, number in zip(states, updates, guess, strict=True):
            state.value = float(number)
            model.dynamics.add(state == update)
        measured = float(overpotential(truth, current, true) + random.normal())
        squares.append((overpotential(states, current, tables) - measured) ** 2)
    model.error = pyo.Objective(expr=sum(squares) / points)
    return model


def peak_megabytes():
    return resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / (1e6 if sys.platform == "darwin" else 1e3)


def measure(points, breakpoints):
    solve(fit_model(150, 1), solver="casadi")  # loads the libraries
    before = peak_megabytes()
    model = fit_model(points, breakpoints)
    started = time.process_time()
    solution = solve(model, solver="casadi")
    seconds = time.process_time() - started
    if not 0.8 < solution.objective**0.5 < 1.2:
        sys.exit(f"The fit's error is {solution.objective**0.5:.2f} mV, and the noise is 1 mV.")
    print(seconds, peak_megabytes() - before, solution.iterations)


def main():
    print("points  parameters  iterations  CPU s  MB added, model included")
    costs = []
    for points, breakpoints in CASES:
        output = subprocess.check_output([sys.executable, __file__, str(points), str(breakpoints)])
        seconds, megabytes, iterations = map(float, output.split())
        print(f"{points:6} {5 * breakpoints + 1:11} {iterations:11.0f} {seconds:6.2f} {megabytes:9.0f}")
        costs.append(np.array([seconds, megabytes]))
    print("Ten times the points: {:.1f} times the time, {:.1f} times the memory".format(*costs[2] / costs[1]))


if __name__ == "__main__":
    if sys.argv[1:]:
        measure(*map(int, sys.argv[1:]))
    else:
        main()
