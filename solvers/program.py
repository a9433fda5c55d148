"""Signals put in the order of straight-line code with nested loops, ready for any language."""

from collections.abc import Collection, Sequence
from typing import NamedTuple

from ecmblocks.blocks.iteration import Loop
from ecmblocks.blocks.lowering import lowering
from ecmblocks.blocks.signals import Signal, walk


class Repeat(NamedTuple):
    """A loop. Its `result` signals, which follow it, read the carried values as it left them."""

    signal: Signal
    loop: Loop
    body: list["Signal | Repeat"]


Statement = Signal | Repeat


class Program(NamedTuple):
    """Each statement comes after its arguments. Constants, symbols and carried values are not statements.

    The operations are those of signals.ARITHMETIC, those of lowering.py, and `result`.
    """

    setup: list[Statement]  # needs only the parameters, so it can be done once for a whole run
    body: list[Statement]
    results: list[Signal]


def program(results: Sequence[Signal]) -> Program:
    lowered = list(map(lowering(), results))
    # For each signal, the loops whose passes change it. The run itself counts as one, named None.
    varies: dict[Signal, frozenset[int | None]] = {}
    for signal in walk(lowered):
        inherited = frozenset().union(*[varies[arg] for arg in signal.args])
        if signal.op in ("symbol", "carried"):
            varies[signal] = frozenset([signal.data[0] if signal.op == "carried" else None])
        else:
            varies[signal] = inherited - {signal.data} if signal.op == "loop" else inherited

    def statements(
        roots: Sequence[Signal], inside: Collection[int | None], done: set[Signal]
    ) -> list[Statement]:
        listed: list[Statement] = []
        for signal in walk(roots, skip=done):
            if not varies[signal].issubset(inside):
                continue
            done.add(signal)
            if signal.op == "loop":
                loop = Loop.of(signal)
                listed.append(
                    Repeat(
                        signal,
                        loop,
                        statements([*loop.updated, loop.again], {*inside, signal.data}, set(done)),
                    )
                )
            elif signal.op not in ("constant", "symbol", "carried"):
                listed.append(signal)
        return listed

    done: set[Signal] = set()
    setup = statements(lowered, (), done)
    return Program(setup, statements(lowered, (None,), done), lowered)
