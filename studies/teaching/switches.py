"""A model's equations with a switch on each element."""

from collections.abc import Iterator
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from ecmblocks.blocks.block import Block
from ecmblocks.blocks.equations import Equations
from ecmblocks.blocks.functions import where
from ecmblocks.blocks.signals import Signal, node, rewriter, symbol
from ecmblocks.blocks.tables import value_signal
from ecmblocks.blocks.wrapper import Wrapper
from ecmblocks.diagrams.diagram import Diagram
from ecmblocks.studies.teaching.shares import shares


class Switch(NamedTuple):
    slot: str  # a parameter that is 1 for on and 0 for off
    meaning: str


def elements(block: Block, prefix: str = "") -> Iterator[tuple[str, Block, list[str]]]:
    """Each innermost block: its address, itself, and those of its wires that are shares of a voltage."""
    if isinstance(block, Wrapper) and block.cell.equations().wires.keys() <= block.equations().wires.keys():
        yield from elements(block.cell, prefix)
    elif isinstance(block, Diagram):
        terms = [prefix + share.wire for share in shares(block)]
        for name, part in block.wiring().blocks.items():
            for address, element, wires in elements(part, f"{prefix}{name}."):
                yield (
                    address,
                    element,
                    wires or [wire for wire in terms if wire.rpartition(".")[0] == address],
                )
    elif prefix:
        yield prefix[:-1], block, []


def switched(model: Block) -> tuple[Equations, dict[str, Switch]]:
    """Switched off, an element's share of the voltage is zero. One that has no share holds its states."""
    equations = model.equations()
    switches: dict[str, Switch] = {}
    gates: dict[Signal, Signal] = {}
    states = dict(equations.states)
    for address, element, wires in elements(model):
        slot = f"{address}.(on)"
        on = value_signal(slot, 1.0)
        if wires:
            switches[address] = Switch(slot, "Off: its share of the voltage is zero")
            gates |= dict.fromkeys((equations.wires[wire] for wire in wires), on)
        elif element.equations().states:
            switches[address] = Switch(slot, "Off: its states hold still")
            for name in (f"{address}.{own}" for own in element.equations().states):
                updates = {"step": states[name].step, "sample": states[name].sample}
                held = {key: where(on, new, symbol(name)) for key, new in updates.items() if new is not None}
                states[name] = replace(states[name], **held)  # type: ignore[arg-type]
    gate = rewriter(lambda old, args: node(old.op, args, old.data) * gates[old] if old in gates else None)
    values = {**equations.values, **{switch.slot: np.ones(1) for switch in switches.values()}}
    return replace(equations, states=states, values=values).transformed(gate), switches
