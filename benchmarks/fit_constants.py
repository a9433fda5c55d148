"""How the fit's constants and mechanisms carry over to a cell that had no part in choosing them.

python benchmarks/fit_constants.py

Each mechanism is switched off in turn, each main constant is lowered and raised, and the fourteen cases are fitted and
checked every time. Then each case is left out: the changes that help the others are made together, and the left-out
case is scored. It takes about five minutes on two cores. IPOPT is skipped, since it does not move the optimum.
"""

import warnings
from concurrent.futures import ProcessPoolExecutor
from contextlib import ExitStack
from unittest.mock import patch

import lab_cells as lab
import numpy as np

import ecmblocks
from ecmblocks.studies.fitting import constants

Changes = dict[str, float]  # by a constant's name, or for an entry of a dictionary, NAME.key

MIN_GAIN = (
    0.005  # a change is made if it lowers the other cases' score by this share. Less than that is chance
)
FACTOR = 1.5
MAIN = """INDEPENDENT_ERRORS MAX_ERROR BY_CHARGE STEEP_SLOPE RESISTANCE.quick RESISTANCE.slow
RESISTANCE_STD.slow SHAPE_STD.instant SHAPE_STD.slow KNEE_STD.instant KNEE_STD.quick KNEE_STD.slow KNEE_WIDTH
SLOW_TIME_CONSTANT TIME_CONSTANT_STD OCV_STD OCV_BEND_STD M_STD CAPACITY_STD RECORD_CAPACITY_STD SLOW_OFFSET_STD
ENERGY.instant ENERGY.slow ENERGY_STD"""
WITHOUT: dict[str, Changes] = {
    "weights by charge": {"BY_CHARGE": 0},
    "less weight where a slow test is steep": {"STEEP_SLOPE": np.inf},
    "the floor under the slowest time constant": {"MIN_SLOW_TIME_CONSTANT": 1e-3},
    "the knee of a table": {f"KNEE_STD.{kind}": 0 for kind in constants.KNEE_STD},
    "the limit on a first curve's knee": {"MAX_KNEE_SLOPE": np.inf},
    "the limit on the priors' weight": {"MAX_ERROR": 1},
    "each record's own capacity": {"RECORD_CAPACITY_STD": 1e-6},
    "a tighter capacity on a flat OCV": {"USUAL_SLOPE": 1e-6},
    "the slow test's offset": {"SLOW_OFFSET_STD": 1e-7},
    "energies that grow in the cold": {f"COOLING.{kind}": 1 for kind in constants.COOLING},
    "energies that grow near empty": {"ENERGY_KNEE": 1},
}
CASES = lab.fourteen_cases()


def value_of(name: str) -> float:
    constant, _, key = name.partition(".")
    return getattr(constants, constant)[key] if key else getattr(constants, constant)


def errors(cell: str, changes: Changes) -> np.ndarray:
    """The mean over the checks of the error in mV, over every row and above 10 % SOC."""
    warnings.simplefilter("ignore", ecmblocks.EcmWarning)
    case = CASES[cell]
    with ExitStack() as patches:
        for name, value in changes.items():
            constant, _, key = name.partition(".")
            changed = {**getattr(constants, constant), key: value} if key else value
            patches.enter_context(patch.object(constants, constant, changed))
        setup = ecmblocks.FitProblem(case.model(), list(map(lab.read, case.data)), ocv=case.sources())._setup
        return case.errors(setup.model_at(setup.search.nonlinear.vector)).mean(axis=0)


def scored(pool: ProcessPoolExecutor, label: str, changes: list[Changes]) -> np.ndarray:
    """By case, each with its own changes. It prints a row of the table."""
    found = np.array(list(pool.map(errors, CASES, changes)))
    every, above = lab.geometric_mean(found)
    print(f"| {label} | {every:.1f}, {above:.1f} |", *(f"{each:.1f} |" for each in found[:, 0]), flush=True)
    return found


def chosen(trials: dict[tuple[str, float], np.ndarray], base: np.ndarray, left_out: int) -> Changes:
    """For each constant, the value that does best on the other cases."""
    gains = {key: np.delete(np.log(base / each), left_out, axis=0).mean() for key, each in trials.items()}
    return {name: value for name, value in sorted(gains, key=gains.get) if gains[name, value] > MIN_GAIN}


if __name__ == "__main__":
    print("| Constants | Every row, above 10 % |", *(f"{cell} |" for cell in CASES))
    print("|---" * (len(CASES) + 2) + "|")
    with ProcessPoolExecutor() as pool:
        base = scored(pool, "as they are", len(CASES) * [{}])
        for mechanism, changes in WITHOUT.items():
            scored(pool, f"without {mechanism}", len(CASES) * [changes])
        trials = {
            (name, value): scored(pool, f"{name} = {value:.3g}", len(CASES) * [{name: value}])
            for name in MAIN.split()
            for value in (value_of(name) / FACTOR, value_of(name) * FACTOR)
        }
        scored(pool, "chosen without the case", [chosen(trials, base, k) for k in range(len(CASES))])
