"""What every filter does with the cell that it is built around."""

from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import Any

from ecmblocks.blocks.calculus import jacobian
from ecmblocks.blocks.covariance import Covariance, Noise
from ecmblocks.blocks.equations import DT, START_SOC, Equations, StateEquation
from ecmblocks.blocks.errors import ModelError, suggest
from ecmblocks.blocks.functions import clip, maximum, minimum, sqrt
from ecmblocks.blocks.members import UNBOUNDED, Option, Parameter
from ecmblocks.blocks.newton import solve
from ecmblocks.blocks.signals import (
    ONE,
    ZERO,
    Operand,
    Signal,
    node,
    rewriter,
    substitution,
    symbol,
    symbols,
    walk,
)
from ecmblocks.blocks.tables import Table, Value, flat, number, slots, value_signal
from ecmblocks.blocks.wrapper import Wrapper

MEASURED = symbol("voltage")
# The written-out covariance grows with the cube of the number of states.
MOST_STATES = 30

# A load of unknown sign is taken to have run for this long before the start.
_EARLIER_LOAD_S = 1800.0
# A tracked parameter is a factor on the model's value. It drifts by its starting spread in 1000 hours.
_FACTOR_BOUNDS = (0.1, 10.0)
_DRIFT_S = 3.6e6


class Plant:
    """A cell with its unknowns solved for, so that its step and outputs are plain functions of its states.

    `names` are the states that a filter estimates. The rest, such as a delay's, are only carried along.
    """

    def __init__(self, cell: Equations) -> None:
        self.cell = cell
        residuals = {name: unknown.residual for name, unknown in cell.unknowns.items()}
        guesses = {name: unknown.guess for name, unknown in cell.unknowns.items()}
        steps = {name: state.step for name, state in cell.states.items() if state.step is not None}
        at_end = substitution(steps)
        over_step = substitution(
            solve({name: at_end(each) for name, each in residuals.items()}, guesses, differentiable=True)
        )
        self.solved = substitution(solve(residuals, guesses, differentiable=True))
        # With the states that others depend on last, the transition is triangular like U, and costs least.
        readers = {name: sum(name in symbols([step]) for step in steps.values()) for name in steps}
        self.names = sorted(steps, key=readers.__getitem__)
        if len(self.names) > MOST_STATES:
            raise ModelError(
                f"A filter is limited to {MOST_STATES} states, but this one would have {len(self.names)}. "
                "Filter each cell of a pack by itself."
            )
        self.states = [symbol(name) for name in self.names]
        self.step = [over_step(steps[name]) for name in self.names]
        self.voltage, self.soc = self.solved(cell.wires["voltage"]), self.solved(cell.wires["soc"])

    def slopes(self, output: Signal) -> list[Signal]:
        return jacobian([output], self.states)[0]

    def only(self, name: str, variance: Signal) -> Noise:
        """Noise on one state."""
        return Noise([ONE if each == name else ZERO for each in self.names], variance)

    def within_bounds(self, values: Sequence[Signal]) -> list[Signal]:
        bounds = [self.cell.states[name].bounds for name in self.names]
        return [x if ends == UNBOUNDED else clip(x, *ends) for x, ends in zip(values, bounds, strict=True)]

    def after(self, states: Sequence[Signal], current: Operand, dt: Operand) -> list[Signal]:
        """The states after one step at this current."""
        put = substitution({**dict(zip(self.names, states, strict=True)), "current": current, DT.data: dt})
        return [put(step) for step in self.step]

    def soc_direction(self) -> list[Signal]:
        """How far each state moves with the starting SOC."""
        start = self.cell.start()
        return [row[0] for row in jacobian([start[name] for name in self.names], [START_SOC])]

    def history(self, load: Signal, rested: Signal) -> dict[str, Signal]:
        """How far each state but the SOC could be off, after a load of either sign and then a rest."""
        discharged, charged = (
            self.after(self.after(self.states, current, _EARLIER_LOAD_S), 0, rested)
            for current in (load, -load)
        )
        parts = zip(self.names, self.soc_direction(), discharged, charged, strict=True)
        return {name: abs(a - b) / 2 for name, with_soc, a, b in parts if with_soc is ZERO}

    def room(self, name: str) -> Signal:
        """How far a state is from its nearer bound."""
        lower, upper = self.cell.states[name].bounds
        return maximum(minimum(symbol(name) - lower, upper - symbol(name)), 0)


class Filter(Wrapper):
    """The base of the Kalman filters.

    Inputs: the cell's, and the measured `voltage`, which is NaN where there is none.
    Outputs: `soc`, `soc_std`, `model_voltage`, the cell's other outputs, and each tracked parameter.
    """

    track = Option({})  # parameters to estimate, each with its starting spread as a fraction of its value
    voltage_std = Parameter("V", 0.001, bounds=(1e-9, 1e3), free=False, symbol=r"\sigma_v")
    current_std = Parameter("A", 0.005, bounds=(0, 1e4), free=False, symbol=r"\sigma_i")
    temperature_std = Parameter("K", 0.5, bounds=(0, 100), free=False, symbol=r"\sigma_T")
    soc0_std = Parameter("1", 0.2, bounds=(0, 1), free=False, symbol=r"\sigma_{z_0}")
    earlier_current = Parameter("A", 1.0, bounds=(0, 1e5), free=False, symbol="i_0")
    rested = Parameter("s", 0.0, bounds=(0, 1e9), free=False, symbol="t_0")

    def by_address(self, option: str) -> dict[str, Any]:
        """An option that gives a size for some of the cell's parameters."""
        given, known = getattr(self, option), self.cell.parameters()
        if not isinstance(given, Mapping):
            raise ModelError(f"'{option}' must give a number for each parameter, as in {{'r0.r': 0.1}}.")
        for address, size in given.items():
            if address not in known:
                raise ModelError(f"'{option}': there is no parameter '{address}'. {suggest(address, known)}")
            if (
                flat(size if isinstance(size, Table) else number(size, f"'{option}' of '{address}'")).min()
                < 0
            ):
                raise ModelError(f"'{option}' of '{address}' cannot be negative.")
        return dict(given)

    def tracked_cell(self, addresses: Sequence[str]) -> Equations:
        """The cell with a state for each of these parameters: a factor on its value."""
        cell = self.cell.equations()
        if "soc" not in cell.outputs:
            raise ModelError(
                f"A filter needs a cell with an output 'soc'. This one has {list(cell.outputs)}."
            )
        for name in {"voltage", *self.settings()} & {*cell.inputs, *cell.states, *cell.values}:
            raise ModelError(f"A filter uses the name '{name}' itself. Put the cell's block in a diagram.")

        def scaled(old: Signal, args: tuple[Signal, ...]) -> Signal | None:
            if old.op == "parameter" and old.data in addresses:
                return node("parameter", (args[0] * symbol(factor_of(old.data)),), old.data)
            return None

        cell = cell.transformed(rewriter(scaled))
        steps = [state.step for state in cell.states.values() if state.step is not None]
        used = walk([*cell.wires.values(), *steps, *(each.residual for each in cell.unknowns.values())])
        values = {each.data: each for each in used if each.op == "parameter" and each.data in addresses}
        for address in set(addresses) - values.keys():
            raise ModelError(f"'{address}' has no part in the cell's equations, so it cannot be tracked.")
        factors = {
            name: StateEquation(ONE, symbol(name), bounds=_FACTOR_BOUNDS)
            for name in map(factor_of, addresses)
        }
        units = {address: self.cell.parameters()[address].unit for address in addresses}
        return replace(
            cell,
            wires={**cell.wires, **values},
            states={**cell.states, **factors},
            units={**cell.units, **units, **dict.fromkeys(factors, "1")},
        )

    def sizes(self) -> dict[str, Value]:
        """The filter's own numbers, which the compiled filter takes as data."""
        own = {name: self[name] for name in self.settings()}
        return own | {f"track.{address}": size for address, size in self.by_address("track").items()}

    def size(self, name: str) -> Signal:
        return value_signal(name, self.sizes()[name])

    def sensor_errors(self, plant: Plant) -> dict[Signal | str, Signal]:
        """The standard deviation of each measured input."""
        sizes = {
            "current": self.current_std,
            "temperature": self.temperature_std,
            "ambient": self.temperature_std,
        }
        return {symbol(name): std for name, std in sizes.items() if name in plant.cell.inputs}

    def tracking_noise(self, plant: Plant, seconds: Operand = _DRIFT_S) -> list[Noise]:
        """How far the tracked parameters drift in this time. By default, their starting spread."""
        return [
            plant.only(factor_of(address), self.size(f"track.{address}") ** 2 * (seconds / _DRIFT_S))
            for address in self.track
        ]

    def assembled(
        self,
        plant: Plant,
        estimate: Sequence[Signal],
        covariance: Covariance,
        states: Mapping[str, StateEquation],
    ) -> Equations:
        """The block's equations, from its own `states` and the corrected estimate that its outputs show."""
        cell = plant.cell
        at_estimate = substitution(dict(zip(plant.names, estimate, strict=True)))

        def shown(value: Signal) -> Signal:
            return at_estimate(plant.solved(value))

        wires = {
            "model_voltage" if name == "voltage" else name: shown(each) for name, each in cell.wires.items()
        }
        units = {**cell.units, "model_voltage": "V", "voltage": "V"}
        outputs = []
        for name in ("soc", *self.track):
            slopes = [at_estimate(slope) for slope in plant.slopes(plant.solved(cell.wires[name]))]
            wires[f"{name}_std"], units[f"{name}_std"] = sqrt(covariance.variance(slopes)), units.get(name)
            outputs += [name, f"{name}_std"]
        outputs += ["model_voltage", *(name for name in cell.outputs if name not in ("voltage", "soc"))]
        carried = {
            name: replace(state, sample=None if state.sample is None else shown(state.sample))
            for name, state in cell.states.items()
            if state.step is None
        }
        guessed = substitution({name: unknown.guess for name, unknown in cell.unknowns.items()})
        every = {
            name: replace(state, start=guessed(state.start))
            for name, state in (carried | dict(states)).items()
        }
        own = {slot: flat(part) for name, value in self.sizes().items() for slot, part in slots(name, value)}
        equations = Equations(
            inputs=(*cell.inputs, "voltage"),
            outputs=tuple(outputs),
            wires=wires,
            states=every,
            unknowns={},
            alarms={
                name: replace(each, condition=shown(each.condition)) for name, each in cell.alarms.items()
            },
            values={**cell.values, **own},
            units=dict.fromkeys(every) | units,
            by_name=cell.by_name,
        )
        return equations.transformed(self.table_axes(plant))

    def table_axes(self, plant: Plant) -> Any:
        """A function that puts the cell's signals in place of the names that the filter's own tables are over."""
        known = {
            name: plant.solved(plant.cell.wires[name]) for name in plant.cell.outputs if name != "voltage"
        }
        for name, value in self.sizes().items():
            for axis in set(symbols([value_signal(name, value)])) - {*known, *plant.cell.inputs}:
                raise ModelError(
                    f"'{name}' is a table over '{axis}', which the cell lacks. "
                    f"{suggest(axis, [*known, *plant.cell.inputs])}"
                )
        return substitution({name: each for name, each in known.items() if name not in plant.cell.states})


def factor_of(address: str) -> str:
    """The name of the state that tracks a parameter."""
    return f"{address}_factor"


def propagated(outputs: Sequence[Signal], errors: Mapping[Signal | str, Signal]) -> list[Noise]:
    """What independent errors in signals, or in the parameters that text names, do to the outputs."""
    columns = zip(*jacobian(outputs, list(errors)), strict=True)
    return [
        Noise(column, std * std)
        for column, std in zip(columns, errors.values(), strict=True)
        if any(entry is not ZERO for entry in column)
    ]


def filter_states(
    plant: Plant,
    start: Covariance,
    predicted: tuple[Sequence[Signal], Covariance],
    corrected: tuple[Sequence[Signal], Covariance],
) -> dict[str, StateEquation]:
    """An estimate and its covariance as states: the prediction is their step, the correction their sample."""
    states = {}
    for name, step, sample in zip(plant.names, predicted[0], corrected[0], strict=True):
        own = plant.cell.states[name]
        if own.sample is not None:
            sample = substitution(dict(zip(plant.names, corrected[0], strict=True)))(plant.solved(own.sample))
        states[name] = replace(own, step=step, sample=sample)
    parts = (Covariance.named(plant.names), start, predicted[1], corrected[1])
    for entry, first, step, sample in zip(*(part.entries() for part in parts), strict=True):
        states[entry.data] = StateEquation(first, step, sample)
    return states
