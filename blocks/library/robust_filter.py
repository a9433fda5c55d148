"""A filter that takes model error and sensor faults for what they are: slow. docs/estimation.md has the method."""

import math
from collections.abc import Sequence
from dataclasses import replace

from ecmblocks.blocks.calculus import frozen, jacobian
from ecmblocks.blocks.covariance import Belief, Covariance, Noise, dot, variance_of
from ecmblocks.blocks.equations import DT, START_SOC, AlarmEquation, Equations, StateEquation
from ecmblocks.blocks.errors import ModelError
from ecmblocks.blocks.filtering import MEASURED, Filter, filter_states, propagated
from ecmblocks.blocks.functions import clip, exp, minimum, missing, relax, sqrt, tanh, where
from ecmblocks.blocks.iteration import iterate
from ecmblocks.blocks.members import Parameter
from ecmblocks.blocks.plant import LONG_REST_S, Plant
from ecmblocks.blocks.signals import ONE, ZERO, Signal, signal, substitution, symbol
from ecmblocks.blocks.soc_spread import Line, heavy_tailed, nearest_line, search

CURRENT = symbol("current")
# In volts: the cell's rested voltage less the model's, and polarisation that is slower than any in the model.
REST, LAG = symbol("error[rest]"), symbol("error[lag]")
# Each of these has a variance of 1, and is scaled where it acts.
BIAS, INSTANT, RELAXING = symbol("error[bias]"), symbol("error[instant]"), symbol("error[relaxing]")
LAG_GAIN, GAIN, OFFSET = symbol("error[lag gain]"), symbol("error[gain]"), symbol("error[offset]")
# Not estimated: whether the next voltage starts a search, the time since the last one, and the recent mismatch.
SEARCHING, WAITED, MISMATCH = symbol("searching"), symbol("waited"), symbol("mismatch")

_LASTING_S = 1e6
_LAG_GAIN_S = 2e4
_INSTANT_S = 3000.0  # about how long a cell takes to warm up
_RIPPLE_S = 30.0  # how long the errors last that have no state of their own
_REST_S = 36_000.0
_REST_SPAN = 0.1  # the SOC that must pass for the rested voltage's error to change
_FEATURE_SPAN = 0.02  # the same, for the error from where the curve's features lie
_FEATURE_ERROR = 0.007  # how far along the SOC they may lie from the model's
_HYSTERESIS_ERROR = 0.3
_UNKNOWN_LAG = 0.5  # of the polarisation that the earlier current could have left
_FULL_WEIGHT = 0.15  # the start of a test is often full: as often as anywhere in so wide a span of SOC
_FULL_STD = 0.003
_OUTLIER = 5.0  # standard deviations
_RESTART, _RESTART_S, _RESTART_STD = 4.0, 300.0, 0.3
# For the offset and the gain: the chance that there is no fault, and the error then, as a part of a fault's.
_SOUND = {OFFSET: (0.5, 0.1), GAIN: (0.85, 0.1)}


class RobustFilter(Filter):
    """Estimates the states of `cell` together with the model's errors and the current sensor's.

    Its band holds the truth where an EKF's does not, and it recovers from a wrong start on a flat OCV.
    """

    rest_error = Parameter("V", 0.01, bounds=(1e-6, 1e3), free=False, symbol=r"\sigma_\mathrm{rest}")
    instant_error = Parameter("1", 0.3, bounds=(0, 10), free=False, symbol=r"k_0")
    relaxing_error = Parameter("1", 0.5, bounds=(0, 10), free=False, symbol=r"k_1")
    lag_error = Parameter("1", 0.2, bounds=(0, 10), free=False, symbol=r"k_2")
    error_time = Parameter("s", 1000.0, bounds=(1, 1e6), free=False, symbol=r"\tau_e")
    offset_std = Parameter("A", 0.05, bounds=(0, 1e4), free=False, symbol=r"\sigma_b")
    capacity_std = Parameter("1", 0.08, bounds=(0, 0.5), free=False, symbol=r"\sigma_Q")

    def flatten(self) -> Equations:
        return _Design(self).equations()


class _Design:
    """The filter's equations, a part at a time.

    The measurement is the cell's rested voltage plus its polarisation, and has no slope by SOC. The SOC is learnt
    only as the rested voltage is drawn toward the OCV curve, while charge or time passes. So a slope that changes
    with the estimate is never mistaken for news, which is what makes an EKF sure of a wrong SOC.
    """

    def __init__(self, block: RobustFilter) -> None:
        self.block, cell = block, block.tracked_cell()
        for name in {SEARCHING.data, WAITED.data, MISMATCH.data} & {*cell.states, *cell.inputs}:
            raise ModelError(f"A filter uses the name '{name}' itself. Put the cell's block in a diagram.")
        first = [each.data for each in (REST, LAG, BIAS, INSTANT, RELAXING, LAG_GAIN)]
        self.plant = plant = Plant(cell, first, [GAIN.data, OFFSET.data])
        self.prior = Belief.named(plant.names)
        self.lifetimes = {INSTANT: _INSTANT_S, RELAXING: block.error_time, LAG_GAIN: _LAG_GAIN_S}
        self.lifetimes |= dict.fromkeys((BIAS, GAIN, OFFSET), _LASTING_S)
        self.soc_slopes = plant.slopes(plant.soc)
        self.flowing = CURRENT - block.offset_std * OFFSET

        # The polarisation is too rough to tell the SOC or the offset by, so it has no slopes by them.
        with_soc = zip(plant.states, plant.soc_direction, strict=True)
        self.blind = substitution(
            {"current": frozen(self.flowing)} | {x.data: frozen(x) for x, way in with_soc if way is not ZERO}
        )
        self.rested, *polarisation = plant.voltage_parts()
        self.relaxing, self.instant = map(self.blind, polarisation)
        self.hysteresis = plant.history(block.earlier_current, LONG_REST_S)
        voltage_slopes = plant.slopes(plant.voltage)
        self.rest_variance = block.rest_error**2 + _HYSTERESIS_ERROR**2 * variance_of(
            voltage_slopes, self.hysteresis
        )
        known_errors = variance_of([ONE], propagated([plant.voltage], block.model_errors(plant)))
        self.scales = {
            BIAS: sqrt(self.rest_variance + known_errors),
            INSTANT: block.instant_error * self.instant,
            RELAXING: block.relaxing_error * self.relaxing,
        }
        self.ripple = block.rest_error**2 + self.scales[INSTANT] ** 2 + self.scales[RELAXING] ** 2
        self.model_variance = self.ripple + self.rest_variance + self.scales[BIAS] ** 2 + block.voltage_std**2

    def equations(self) -> Equations:
        plant, absent = self.plant, missing(MEASURED)
        searched = iterate(self.prior.entries(), self._searched, limit=1, only_if=SEARCHING & ~absent)
        corrected = self._corrected(Belief.of(searched, len(plant.names)))
        # The search decides whether the cell is full, and with it whether its hysteresis is at the top.
        begun = plant.at(plant.start(START_SOC))
        mean = [begun(x) for x in plant.with_transients(plant.start(minimum(START_SOC, 0.99)))]
        start = self._fresh(mean, self.block.soc0_std**2, ZERO)
        states = filter_states(plant, start, self._predicted(), corrected)

        miss = plant.at(corrected.mean)(self._mismatch(corrected.covariance))
        mismatch = MISMATCH + where(absent, 0, minimum(WAITED / _RESTART_S, 0.05) * (miss - MISMATCH))
        lost = abs(mismatch) > _RESTART
        states |= {
            SEARCHING.data: StateEquation(ONE, SEARCHING, (SEARCHING & absent) | lost),
            WAITED.data: StateEquation(signal(_LASTING_S), WAITED + DT, where(absent, WAITED, 0)),
            MISMATCH.data: StateEquation(ZERO, MISMATCH, where(SEARCHING & ~absent, 0, mismatch)),
        }
        hypotheses = self._hypotheses(corrected)
        weights = [weight for weight, _ in hypotheses]
        mean = [dot(weights, each) for each in zip(*(belief.mean for _, belief in hypotheses), strict=True)]

        def variance(slopes: Sequence[Signal]) -> Signal:
            apart = [
                dot(slopes, [a - b for a, b in zip(each.mean, mean, strict=True)]) for _, each in hypotheses
            ]
            within = [each.covariance.variance(slopes) for _, each in hypotheses]
            return dot(weights, [own + gap * gap for own, gap in zip(within, apart, strict=True)])

        equations = self.block.assembled(plant, plant.within_bounds(mean), variance, states)
        restarted = AlarmEquation(
            SEARCHING & (abs(MISMATCH) > _RESTART) & ~absent,
            "the voltage had long been far from the model's, so the filter searched for the SOC anew. "
            "Charge may have gone unlogged, or the model may not suit this cell or temperature",
        )
        return replace(equations, alarms={**equations.alarms, "restarted": restarted})

    def _line(self, soc_variance: Signal) -> tuple[Line, Signal, Signal]:
        """The rested voltage as a line, the variance about it, and how fast that error changes with the SOC."""
        width = sqrt(soc_variance + _FEATURE_ERROR**2)
        line = nearest_line(self.plant, self.rested, width)
        features = (_FEATURE_ERROR * line.soc_slope) ** 2
        variance = self.rest_variance + features + line.misfit
        rate = (self.rest_variance / _REST_SPAN + features / _FEATURE_SPAN + line.misfit / width) / variance
        return line, variance, rate

    def _predicted(self) -> Belief:
        plant, block = self.plant, self.block
        counted = substitution({"current": self.flowing * (1 + block.capacity_std * GAIN)})
        parts = zip(plant.states, plant.step, plant.soc_direction, strict=True)
        step = {x: self.blind(each) if way is ZERO else counted(each) for x, each, way in parts}
        moves = [step[x] - x for x in plant.states]
        moved = abs(dot(self.soc_slopes, moves))
        line, variance, rate = self._line(self.prior.covariance.variance(self.soc_slopes))
        kept = frozen(exp(-(moved * rate + DT / _REST_S)))
        # REST is stored as a difference from the model, but its covariance is that of the rested voltage itself.
        on_line = line.value - frozen(self.rested) + dot(line.slopes, [x - frozen(x) for x in plant.states])
        model_moves = frozen(plant.at(list(step.values()))(self.rested) - self.rested)
        step[REST] = on_line + kept * (REST - on_line) + dot(line.slopes, moves) - model_moves
        lag = LAG_GAIN * frozen(block.lag_error * (self.relaxing + self.instant))
        step[LAG] = relax(LAG, lag, DT / block.error_time)
        step |= {x: x * exp(-DT / lifetime) for x, lifetime in self.lifetimes.items()}

        of_cell = [
            *propagated(plant.step, {CURRENT: block.current_std, **block.model_errors(plant)}),
            *(Noise(direction, size * moved) for direction, size in self.hysteresis),
            *block.tracking_noise(plant, DT),
        ]
        noise = [
            *(_felt(source, line) for source in of_cell),
            *(plant.only(x.data, _renewal(DT / lifetime)) for x, lifetime in self.lifetimes.items()),
            plant.only(REST.data, variance * _renewal(moved * rate + DT / _REST_S)),
        ]
        mean = list(step.values())
        return Belief(mean, self.prior.covariance.predicted(jacobian(mean, plant.states), noise))

    def _corrected(self, prior: Belief) -> Belief:
        plant, block, at_prior = self.plant, self.block, self.plant.at(prior.mean)
        errors = REST + LAG + dot(self.scales, map(frozen, self.scales.values()))
        voltage = frozen(self.rested) + self.relaxing + self.instant + errors
        slopes = [at_prior(slope) for slope in plant.slopes(voltage)]
        sensors = block.voltage_std**2 + variance_of(
            [ONE], propagated([plant.voltage], {CURRENT: block.current_std})
        )
        # Rows that come closer together than the ripple lasts say the same thing, so each counts for less.
        noise = at_prior(sensors + self.ripple * (1 + 2 * _RIPPLE_S / (WAITED + 1e-3)))
        limit = _OUTLIER * sqrt(prior.covariance.variance(slopes) + noise)
        belief = prior.corrected(slopes, clip(MEASURED - at_prior(voltage), -limit, limit), noise)
        # Clipping the SOC alone would leave the offset to go on explaining a SOC that cannot be.
        soc = plant.at(belief.mean)(plant.soc)
        rest, *others = plant.within_bounds(
            belief.moved([at_prior(s) for s in self.soc_slopes], clip(soc, 0, 1) - soc)
        )
        rest += at_prior(self.rested) - plant.at([rest, *others])(self.rested)
        return Belief([rest, *others], belief.covariance)

    def _mismatch(self, covariance: Covariance) -> Signal:
        """How far the model is from the measured voltage, in standard deviations of what it may be."""
        plant = self.plant
        soc_variance = covariance.variance(self.soc_slopes) + _FEATURE_ERROR**2
        slope = dot(plant.slopes(self.rested), plant.soc_direction)
        lag = (self.block.lag_error * (self.relaxing + self.instant)) ** 2
        allowed = sqrt(self.model_variance + lag + slope**2 * soc_variance)
        return clip((MEASURED - plant.voltage) / allowed, -10, 10)

    def _history(self, full: Signal) -> list[Noise]:
        """What an unknown past leaves in the transient states and the lag. A full cell is taken to have rested."""
        plant, block = self.plant, self.block
        load = sqrt(block.earlier_current**2 + (CURRENT / 2) ** 2)
        sources = plant.history(load, block.rested)
        left = variance_of(plant.slopes(self.relaxing + self.instant), plant.history(load, 0))
        lag = (_UNKNOWN_LAG * block.lag_error * exp(-block.rested / block.error_time)) ** 2 * left
        return [Noise(way, where(full, 0, size)) for way, size in (*sources, plant.only(LAG.data, lag))]

    def _fresh(self, mean: Sequence[Signal], soc_variance: Signal, full: Signal) -> Belief:
        """The belief with nothing known of the errors, about these states of the cell."""
        plant, known = self.plant, symbol("(soc variance)")
        line, variance, _ = self._line(known)
        of_cell = [
            *self._history(symbol("(full)")),
            Noise(plant.soc_direction, known),
            *self.block.tracking_noise(plant),
        ]
        sources = [
            *(_felt(source, line) for source in of_cell),
            *(plant.only(x.data) for x in self.lifetimes),
            plant.only(REST.data, variance),
        ]
        errors = dict.fromkeys((LAG, *self.lifetimes), ZERO) | {REST: line.value - self.rested}
        belief = Belief([errors.get(x, x) for x in plant.states], Covariance.of(sources, len(mean)))
        states = {x.data: ZERO if x in errors else value for x, value in zip(plant.states, mean, strict=True)}
        put = substitution(states | {known.data: soc_variance, "(full)": full})
        return Belief.of([put(entry) for entry in belief.entries()], len(mean))

    def _searched(self, entries: list[Signal]) -> tuple[list[Signal], Signal]:
        """A fresh belief, about the SOC that a search over the whole curve finds for this row's voltage."""
        plant, again = self.plant, abs(MISMATCH) > _RESTART
        slopes = plant.slopes(plant.voltage + LAG)
        unknown = (
            variance_of(slopes, self._history(ZERO))
            + (_FEATURE_ERROR * dot(slopes, plant.soc_direction)) ** 2
        )

        def likelihood(shift: Signal) -> Signal:
            there = plant.at(plant.shifted(shift))
            return heavy_tailed(
                MEASURED - there(plant.voltage), there(self.model_variance + unknown), freedom=8
            )

        guessed = where(again, _RESTART_STD**2, self.prior.covariance.variance(self.soc_slopes))
        found = search(plant.soc, guessed, likelihood)
        # Any voltage above that of a full cell speaks for one, unless the cell is still being charged.
        top = plant.at(plant.shifted(1 - plant.soc))
        charged = [top(x) for x in plant.with_transients(plant.start(1))]
        there = plant.at(charged)
        fits = heavy_tailed(
            minimum(MEASURED - there(plant.voltage), 0), there(self.model_variance), freedom=8
        )
        charging = -0.2 * self.block.earlier_current > CURRENT
        full = (_FULL_WEIGHT * found.guess_at_full * fits > found.evidence) & ~charging
        mean = [where(full, a, b) for a, b in zip(charged, plant.shifted(found.shift), strict=True)]
        fresh = self._fresh(mean, where(full, _FULL_STD**2, found.variance), full)
        # Written in the loop's own values, so that nothing of it is computed on the rows that do not search.
        inside = substitution(
            {name.data: entry for name, entry in zip(self.prior.entries(), entries, strict=True)}
        )
        return [inside(entry) for entry in fresh.entries()], ZERO

    def _hypotheses(self, belief: Belief) -> list[tuple[Signal, Belief]]:
        """The belief and its probability, with and without a fault in the offset and in the capacity.

        The filter runs as if both faults were there. Being free of one is a further measurement: that it is small.
        """
        found = [(ONE, belief)]
        for fault, (chance, size) in _SOUND.items():
            slopes, noise = self.plant.only(fault.data).direction, size**2 / (1 - size**2)
            for weight, each in list(found):
                seen, spread = dot(slopes, each.mean), each.covariance.variance(slopes) + noise
                odds = (
                    chance
                    / (1 - chance)
                    * math.sqrt(1 + noise)
                    * exp(-0.5 * seen * seen / spread)
                    / sqrt(spread)
                )
                found.append((weight * odds, each.corrected(slopes, -seen, signal(noise))))
        total = sum(weight for weight, _ in found)
        return [(weight / total, each) for weight, each in found]


def _felt(source: Noise, line: Line) -> Noise:
    """The same noise, with what it does to the rested voltage, which is the first state."""
    return Noise([dot(line.slopes, source.direction), *source.direction[1:]], source.variance)


def _renewal(lifetimes: Signal) -> Signal:
    """The part of a slow error's variance that is new after so many lifetimes: 1 - exp(-2 lifetimes).

    Written so that a short step keeps its digits in single precision.
    """
    return 2 * tanh(lifetimes) / (1 + tanh(lifetimes))
