"""Newton's method on signals, for algebraic loops."""

from collections.abc import Mapping, Sequence

import networkx as nx

from ecmblocks.blocks.calculus import Matrix, frozen, jacobian, solve_linear
from ecmblocks.blocks.errors import ModelError
from ecmblocks.blocks.functions import missing, where
from ecmblocks.blocks.iteration import iterate
from ecmblocks.blocks.signals import NAN, ONE, ZERO, Signal, substitution, symbol, symbols

TOLERANCE = 1e-9
_MOST_PASSES = 100


class _System:
    """Residuals and their Jacobian, as functions of the unknowns."""

    def __init__(self, names: list[str], residuals: list[Signal], known: dict[str, Signal]) -> None:
        self.names, self.residuals, self.known = names, residuals, known
        self.slopes = jacobian(residuals, [symbol(name) for name in names])

    def at(self, values: Sequence[Signal]) -> tuple[list[Signal], Matrix]:
        put = substitution(self.known | dict(zip(self.names, values, strict=True)))
        return [put(each) for each in self.residuals], [[put(each) for each in row] for row in self.slopes]


def solve(
    residuals: Mapping[str, Signal], guesses: Mapping[str, Signal], *, differentiable: bool = False
) -> dict[str, Signal]:
    """The values of the named symbols that bring every residual to zero; NaN where none is found.

    `differentiable` costs one more Newton step, which carries the implicit function's first derivatives.
    """
    found: dict[str, Signal] = {}
    unsolved = substitution(dict.fromkeys(residuals, ZERO))
    for group in _coupled_groups(residuals):
        names = list(group)
        system = _System(names, list(group.values()), dict(found))
        newton = _bracketed if len(names) == 1 else _damped
        roots = newton(system, [unsolved(guesses[name]) for name in names])
        if differentiable:
            roots = [frozen(root) for root in roots]
            errors, slopes = system.at(roots)
            steps = solve_linear([[frozen(slope) for slope in row] for row in slopes], errors)
            roots = [root - step for root, step in zip(roots, steps, strict=True)]
        found.update(zip(names, roots, strict=True))
    return found


def _coupled_groups(residuals: Mapping[str, Signal]) -> list[dict[str, Signal]]:
    """Pair each unknown with a residual that it moves, and split them into groups to solve in turn."""
    names = list(residuals)
    number = {name: index for index, name in enumerate(names)}
    reads = [[number[used] for used in symbols([residuals[name]]) if used in number] for name in names]
    pairing = {unknown: unknown for unknown in range(len(names))}
    if not all(own in used for own, used in enumerate(reads)):
        # Residual k is node -1 - k.
        touches = nx.Graph((unknown, -1 - k) for k, used in enumerate(reads) for unknown in used)
        matched = nx.bipartite.maximum_matching(touches, [node for node in touches if node >= 0])
        if loose := [name for name in names if number[name] not in matched]:
            raise ModelError(f"Nothing determines '{loose[0]}': no residual is left that depends on it.")
        pairing = {unknown: -1 - matched[unknown] for unknown in pairing}
    needs = nx.DiGraph((used, unknown) for unknown, k in pairing.items() for used in reads[k])
    groups = nx.condensation(needs)
    # Eliminating the least connected unknowns first keeps a large system sparse.
    return [
        {
            names[unknown]: residuals[names[pairing[unknown]]]
            for unknown in sorted(groups.nodes[group]["members"], key=lambda u: (needs.degree(u), u))
        }
        for group in nx.topological_sort(groups)
    ]


def _negligible(step: Signal, value: Signal) -> Signal:
    return abs(step) <= TOLERANCE * (1 + abs(value))


def _bracketed(system: _System, guess: list[Signal]) -> list[Signal]:
    """One unknown. Once the residual has had both signs, a step that leaves that bracket bisects it."""

    def body(carried: list[Signal]) -> tuple[list[Signal], Signal]:
        value, below, above, _ = carried
        [error], [[slope]] = system.at([value])
        below, above = where(error < 0, value, below), where(error > 0, value, above)
        step = where(abs(error) <= 0, 0, error / slope)
        converged = _negligible(step, value)
        inside = (value - step - below) * (value - step - above) < 0
        proposal = where(converged | inside | missing(below + above), value - step, (below + above) / 2)
        # sgn(i) makes a residual jump across zero at no current, and there no current is the answer.
        at_jump = abs(below) + abs(above) <= TOLERANCE
        done = converged | at_jump
        return [where(at_jump, 0, proposal), below, above, done], ~done

    value, _, _, done = iterate([*guess, NAN, NAN, ZERO], body, limit=_MOST_PASSES)
    return [where(done, value, NAN)]


def _damped(system: _System, guesses: list[Signal]) -> list[Signal]:
    """Several unknowns. A step that makes the residuals larger is halved."""
    size = len(guesses)

    def body(carried: list[Signal]) -> tuple[list[Signal], Signal]:
        values, best, best_norm = carried[:size], carried[size : 2 * size], carried[-2]
        errors, slopes = system.at(values)
        steps = solve_linear(slopes, errors)
        norm = sum((error * error for error in errors), ZERO)
        done = ONE
        for step, value in zip(steps, values, strict=True):
            done &= _negligible(step, value)
        accept = done | (norm < best_norm)
        triples = list(zip(values, steps, best, strict=True))
        moved = [where(accept, value - step, (value + old) / 2) for value, step, old in triples]
        kept = [where(accept, value, old) for value, _, old in triples]
        return [*moved, *kept, where(accept, norm, best_norm), done], ~done

    results = iterate([*guesses, *guesses, float("inf"), ZERO], body, limit=_MOST_PASSES)
    return [where(results[-1], value, NAN) for value in results[:size]]
