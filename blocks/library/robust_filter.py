"""A Kalman filter that estimates slow model errors and sensor faults too. docs/estimation.md has the method."""

import itertools
import math
from collections.abc import Callable, Sequence

from ecmblocks.blocks.equations import START_SOC, AlarmEquation, Equations
from ecmblocks.blocks.filters.covariance import Belief, dot, variance_of
from ecmblocks.blocks.filters.filtering import MEASURED, SINCE_VOLTAGE, CellModel, guess_function
from ecmblocks.blocks.filters.procedure import Function, Procedure, working
from ecmblocks.blocks.filters.slow_errors import (
    CAPACITY,
    CHARGED,
    CURRENT,
    FAULTS,
    FULL,
    GUESS,
    GUESS_ERROR,
    OFFSET,
    POLARISATION,
    RESTED,
    SOC_VARIANCE,
    START_VARIANCE,
    UNCHECKED,
    VOLTAGE_VARIANCE,
    SlowErrorFilter,
    SlowErrors,
)
from ecmblocks.blocks.filters.soc_spread import GRID_POINTS, GRID_VARIANCE, guess_density, student_t
from ecmblocks.blocks.symbolic.functions import clip, exp, minimum, missing, sqrt, where
from ecmblocks.blocks.symbolic.signals import ONE, ZERO, Operand, Signal, signal, symbol

SEARCHING = symbol("memory[searching]")  # whether the next measured voltage starts a search for the SOC
MISMATCH = symbol("memory[mismatch]")  # a moving average of the voltage's error, in standard deviations
GUESS_ODDS = symbol("memory[guess odds]")  # times the density of GUESS_ERROR at 0: the odds of a right guess
# Working values: whether this row searches, and whether that is because the filter had diverged.
_SEARCHES, _RESTARTED = working("searches"), working("restarted")

# These constants were chosen on the records that docs/figures.md names under "SOC estimation".

# Many records start from a full charge, so "full and rested" has a prior probability of its own: as much as a span
# of SOC this wide. More would take a nearly full cell for a full one.
_FULL_WEIGHT = 0.3
_FULL_STD = 0.003  # of the SOC of a full cell
_NEARLY_FULL = (
    0.99  # above this a search has found the cell full, and up to it no hysteresis starts at its top
)
_CHARGING = 0.2  # a cell that is being charged at over this share of `earlier_current` is not yet full
_LIKELIHOOD_FREEDOM = 8  # degrees of freedom of the voltage's error in a search. Fewer give heavier tails

# The filter has diverged when MISMATCH, averaged over _MISMATCH_S, exceeds _DIVERGED. Lower or shorter would notice
# an unlogged charge sooner, and would also search anew wherever the model is poor for a while.
_DIVERGED, _MISMATCH_S = 4.0, 300.0
# One row counts as at most this mismatch, with at most this weight, so it takes ten or more bad rows to diverge.
_MAX_MISMATCH, _MAX_ROW_WEIGHT = 10.0, 0.05
_DIVERGED_STD = 0.3  # of the SOC after that, which is about that of a SOC that could be anywhere
# The filter also searches if the sensor's offset may have moved the SOC by this much since the last voltage, which
# is further than the OCV can be taken for a line.
_MAX_UNCHECKED = 0.05

# The prior odds that the capacity is right, and that the current sensor is. An offset is taken as likelier than not,
# which costs little when the sensor is good.
_SOUND_ODDS = {CAPACITY: 9.0, OFFSET: 0.5}
_SOUND_SHARE = 0.05  # the error that either has even then, as a share of the fault's standard deviation
# The same for the guess at the starting SOC. On a flat OCV, higher odds keep a right guess better, and a wrong one
# longer.
_RIGHT_ODDS, _RIGHT_STD = 0.5, 0.02
# A search's result is kept as a Gaussian, and the odds make up for how wrong that is at the guess, up to this factor.
_MAX_ODDS_FACTOR = 4.0
_NO_GUESS_VARIANCE = 0.5**2  # a guess that may be off by half the range is none


class RobustFilter(SlowErrorFilter):
    """A Kalman filter for the states of a cell, together with the model's errors and the current sensor's.

    Its band holds the truth where an EKF's does not, and it recovers from a wrong start on a flat OCV. The method
    is this package's own, and docs/estimation.md describes it. Each error is a standard deviation, and the defaults
    suit a 3 Ah cell of which nothing more is known.

    The inputs are the cell's and the measured `voltage` (V), which is NaN where there is none. The outputs are
    `soc`, `soc_std`, `model_voltage` (V), the cell's other outputs, and each tracked parameter.
    `ecmblocks.kalman_filter` gives this block with its settings tuned from a fit.

    Parameters
    ----------
    cell : Block
        A model with an input `current` and the outputs `voltage` and `soc`.
    spread : dict, optional
        The standard deviation of any of the cell's parameters, by address: a number or a Table, in its unit.
    track : dict, optional
        Parameters to estimate too, each with its starting standard deviation as a fraction of its value.
    end_std : (float, float), optional
        How far the model's SOC 0 and SOC 1 may lie from the cell's own empty and full. It only widens `soc_std`.
    voltage_std : float, default 0.001
        The voltage sensor's noise, in volts.
    current_std : float, default 0.005
        The current sensor's noise, in amperes.
    temperature_std : float, default 0.5
        The error of a measured temperature, in kelvin.
    soc0_std : float, default 0.2
        How far off the starting SOC may be, as a standard deviation. Below 0.5, the filter also allows that it
        is right to 0.02, at odds of 1 to 2.
    earlier_current : float, default 1
        The size of the unknown current before the record, in amperes.
    rested : float, default 0
        The time at rest between that current and the first row, in seconds.
    rest_error : float or Table, default 0.01
        The error in the rested voltage that changes with the SOC, in volts.
    bias_error : float, default 0.01
        The error in the rested voltage that lasts through a discharge, in volts.
    charge_error : float, default 0.04
        The further error in the rested voltage once the cell is charging, in volts.
    instant_error : float, default 0.3
        The error in the polarisation that follows the current at once, as a share of it.
    relaxing_error : float, default 0.5
        The error in the polarisation that decays in a rest, as a share of it.
    lag_error : float, default 0.2
        Polarisation that is slower than any in the model, as a share of the model's.
    error_time : float, default 1000
        The correlation time of those three errors, in seconds.
    offset_std : float, default 0.075
        The current sensor's offset, in amperes.
    capacity_std : float, default 0.08
        The error in the capacity, as a share of it.
    net_hysteresis : bool, default False
        Whether the cell's hysteresis follows only the net charge, so that a pulse of braking leaves it on its branch.
        `ecmblocks.kalman_filter` sets it for a model that was fitted to a real cell, unless on drive cycles.

    References
    ----------
    .. [1] G. J. Bierman, Factorization Methods for Discrete Sequential Estimation, Academic Press, 1977.

    Examples
    --------
    >>> from ecmblocks import Stepper, load
    >>> from ecmblocks.blocks import RobustFilter
    >>> live = Stepper(RobustFilter(load("rint")), soc0=0.55)
    >>> round(live.step(0, current=0, voltage=3.84)["soc"], 1)  # the OCV at SOC 0.6
    0.6
    """

    def flatten(self) -> Equations:
        errors, absent = SlowErrors(self), missing(MEASURED)
        plant, covariance = errors.plant, errors.belief.covariance
        # Even a guess of SOC 1 starts the hysteresis at zero. It is the search that decides whether the cell is full.
        guessed = plant.at(plant.start(START_SOC))
        resting = [guessed(x) for x in plant.with_transients(plant.start(minimum(START_SOC, _NEARLY_FULL)))]
        first = {SEARCHING: ONE, MISMATCH: ZERO, FULL: ZERO, SOC_VARIANCE: self.soc0_std**2}
        first |= {GUESS: plant.soc, GUESS_ODDS: ZERO}
        remember = Function(
            "start_memory", "No errors are known yet.", errors.no_errors | errors.first_memory() | first
        )
        start = Function("start", "The filter before its first row.", calls=[remember, errors.reset])

        drifted = UNCHECKED**2 * covariance.variance(plant.gradient(OFFSET)) > _MAX_UNCHECKED**2
        searches = ((SEARCHING > 0) | drifted) & ~absent
        decide = Function(
            "decide_on_search",
            "A search is due at the first voltage, after a long time unchecked, and when the filter has diverged.",
            {_SEARCHES: searches, _RESTARTED: searches & (abs(MISMATCH) > _DIVERGED)},
        )
        weight = minimum(SINCE_VOLTAGE / _MISMATCH_S, _MAX_ROW_WEIGHT)
        change = weight * (clip(errors.mismatch(), -_MAX_MISMATCH, _MAX_MISMATCH) - MISMATCH)
        mismatch = where(absent, MISMATCH, where(_SEARCHES, 0, MISMATCH + change))
        watch = Function(
            "watch_for_divergence",
            "A moving average of the voltage's error calls for a new search when it grows too large.",
            {MISMATCH: mismatch, SEARCHING: ((SEARCHING > 0) & absent) | (abs(mismatch) > _DIVERGED)}
            | {each: where(absent, each, 0) for each in (SINCE_VOLTAGE, UNCHECKED)},
            calls=[errors.model_and_variance, errors.find_soc_variance],
        )
        shifts, variance = _mixture(errors.belief)
        kept = [working(f"shift of {each.data}") for each in FAULTS]

        def shifted(by: Sequence[Signal]) -> list[Signal]:
            rows = zip(plant.states, covariance.u, strict=True)
            return plant.within_bounds([x + dot(row[-len(FAULTS) :], by) for x, row in rows])

        variances = {
            name: variance(list(map(plant.at(shifted(shifts)), gradient)))
            for name, gradient in self.uncertain_outputs(plant).items()
        }
        results = {name: working(f"variance of {name}") for name in variances}
        weigh = Function(
            "weigh_faults",
            "Average over a right and a wrong guess, a right and a wrong capacity, and a sound and a faulty sensor.",
            dict(zip([*kept, *results.values()], [*shifts, *variances.values()], strict=True)),
        )
        estimate = [working(f"estimate of {name}") for name in plant.names]
        find = Function(
            "find_estimate", "The states of that average.", dict(zip(estimate, shifted(kept), strict=True))
        )
        correct = Function(
            "correct",
            "The states and their covariance after the measured voltage.",
            calls=[decide, _search(errors), *errors.correction(), watch, weigh, find],
        )
        restarted = AlarmEquation(
            _RESTARTED,
            "the voltage had long been far from the model's, so the filter searched for the SOC anew. "
            "Charge may have gone unlogged, or the model may not suit this cell or temperature",
        )
        guess = guess_function(plant, errors.first_states(resting))
        procedure = Procedure(plant.names, guess, start, errors.predict(), correct)
        return self.assembled(plant, procedure, estimate, results, {"restarted": restarted})

    def cell_model(self) -> CellModel:
        return SlowErrors(self).cell_model()


def _search(errors: SlowErrors) -> Function:
    """A new belief, centred on the SOC that a search of the whole OCV curve finds for this voltage."""
    plant, model_error = errors.plant, MEASURED - (RESTED + POLARISATION)
    guess, guess_variance = GUESS, working("guess variance")
    # The integral of the prior times the likelihood, and its first two moments about the guess.
    evidence, first, second = working("evidence"), working("first moment"), working("second moment")
    near = working("evidence near guess")
    point = working("grid soc")
    as_they_were = {x: working(f"kept {x.data}") for x in (*map(symbol, plant.transient), CHARGED)}

    def at_soc(soc: Signal) -> dict[Signal, Signal]:
        moved = zip(plant.states, plant.shifted(soc - plant.soc), strict=True)
        return {x: each for x, each in moved if each is not x}

    variance = where(_RESTARTED, _DIVERGED_STD**2, SOC_VARIANCE)
    begin = Function(
        "begin_search",
        "The estimate so far is the guess. The evidence starts above zero, in case no SOC explains the voltage.",
        {
            guess: plant.soc,
            guess_variance: variance,
            evidence: signal(1e-30),
            near: ZERO,
            first: ZERO,
            second: 1e-30 * variance,
        }
        | {point: signal(0.5 / GRID_POINTS)}
        | {kept: x for x, kept in as_they_were.items()}
        | errors.no_errors
        | at_soc(signal(0.5 / GRID_POINTS)),
        calls=[errors.find_soc_variance],
    )
    shift, following = point - guess, point + 1 / GRID_POINTS
    weight = guess_density(shift, guess_variance) * student_t(
        model_error, START_VARIANCE, _LIKELIHOOD_FREEDOM
    )
    weight = where(missing(weight), 0, weight / GRID_POINTS)  # a model may have no answer at some SOC
    try_each = Function(
        "try_each_soc",
        "Weigh each SOC of a grid by the guess and by the voltage.",
        {evidence: evidence + weight, first: first + weight * shift, second: second + weight * shift * shift}
        | {near: near + weight * exp(-0.5 * (shift / _RIGHT_STD) ** 2), point: following}
        | at_soc(following),
        calls=[errors.start_variance],
        times=GRID_POINTS,
    )
    top = [plant.at(plant.shifted(1 - plant.soc))(x) for x in plant.with_transients(plant.start(1))]
    fill = Function(
        "assume_full",
        "The states of a cell that is full and rested.",
        {x: each for x, each in zip(plant.states, top, strict=True) if each is not x} | {CHARGED: 0},
    )
    # Any voltage above that of a full cell is evidence of a full cell, unless it is still being charged. Where the
    # OCV ends in a steep rise, as LFP's does, a full cell may also rest anywhere on that rise.
    rise = RESTED - plant.at(plant.shifted(signal(-_FULL_STD)))(errors.rested)
    if_full = student_t(minimum(model_error, 0), VOLTAGE_VARIANCE + rise**2, _LIKELIHOOD_FREEDOM)
    charging = -_CHARGING * errors.block.earlier_current > CURRENT
    full = (_FULL_WEIGHT * guess_density(1 - guess, guess_variance) * if_full > evidence) & ~charging
    mean = first / evidence
    found = at_soc(guess + mean) | as_they_were
    found[CHARGED] = where(guess + mean > _NEARLY_FULL, 0, found[CHARGED])
    found_variance = abs(second / evidence - mean * mean) + GRID_VARIANCE / 2
    # A Gaussian is too low at a guess on the edge of a plateau, and too high at one just beyond it.
    if_gaussian = _RIGHT_STD * _density_at_zero(mean, found_variance + _RIGHT_STD**2)
    factor = minimum(near / evidence / (if_gaussian + 1e-30), _MAX_ODDS_FACTOR)
    has_guess = (guess_variance < _NO_GUESS_VARIANCE) & ~_RESTARTED
    odds = _RIGHT_ODDS * factor * sqrt(guess_variance + _RIGHT_STD**2)
    choose = Function(
        "choose_start",
        "Keep the full cell if it is likelier than all the grid, and otherwise take the grid's mean.",
        {x: where(full, x, each) for x, each in found.items()}
        | {FULL: full, GUESS_ODDS: where(has_guess & ~full, odds, 0)}
        | {SOC_VARIANCE: where(full, _FULL_STD**2, found_variance)},
        calls=[fill, errors.model_and_variance],
    )
    return Function(
        "search",
        "Find the SOC from this voltage alone, and forget the errors.",
        calls=[begin, try_each, choose, errors.reset],
        only_if=_SEARCHES,
    )


def _density_at_zero(mean: Signal, variance: Signal) -> Signal:
    """Of a Gaussian, times the root of 2 pi."""
    return exp(-0.5 * mean * (mean / variance)) / sqrt(variance)


def _mixture(belief: Belief) -> tuple[list[Signal], Callable[[Sequence[Signal]], Signal]]:
    """Mix the hypotheses with and without each fault: a wrong guess, a wrong capacity, and an offset.

    The filter runs as if all were present. The hypothesis that one is absent has a narrower prior for that fault,
    which is the same as one more measurement, saying that it is near zero. The data multiply its odds by how much
    they have raised the fault's density at zero. Each mixture becomes one Gaussian before the next fault is weighed.

    The faults are the last states, so all this concerns only the last sources of the covariance, and costs little.
    It gives the mixture's mean in each of those, and a function that gives an output's variance from its gradient.
    """
    (u, d), size = belief.covariance, len(FAULTS)
    noise = _SOUND_SHARE**2 / (1 - _SOUND_SHARE**2)
    hypotheses: dict[Signal, tuple[Operand, float]] = {GUESS_ERROR: (GUESS_ODDS, _RIGHT_STD**2)}
    hypotheses |= {fault: (odds * math.sqrt(1 + noise), noise) for fault, odds in _SOUND_ODDS.items()}
    mean = [ZERO] * size
    moments = {
        (j, k): d[j - size] if j == k else ZERO
        for j, k in itertools.combinations_with_replacement(range(size), 2)
    }
    for fault, (prior_odds, if_absent) in hypotheses.items():
        gradient = u[belief.mean.index(fault)][-size:]
        cross = [dot([moments[min(j, k), max(j, k)] for k in range(size)], gradient) for j in range(size)]
        estimate, variance = fault + dot(gradient, mean), dot(gradient, cross) + if_absent
        ratio = estimate / variance
        odds = prior_odds * _density_at_zero(estimate, variance)
        chance = odds / (1 + odds)
        mean = [old - each * (chance * ratio) for old, each in zip(mean, cross, strict=True)]
        # The measurement narrows the covariance, and the gap between the two hypotheses widens it.
        change = chance * ((1 - chance) * ratio * ratio - 1 / variance)
        moments = {(j, k): old + cross[j] * (cross[k] * change) for (j, k), old in moments.items()}

    def variance_of_output(gradient: Sequence[Signal]) -> Signal:
        sources = belief.covariance.sources()
        parts = [dot(gradient, way) for way, _ in sources[-size:]]
        mixed = [(1 + (j != k)) * parts[j] * parts[k] * moment for (j, k), moment in moments.items()]
        return sum(mixed, variance_of(gradient, sources[:-size]))

    return mean, variance_of_output
