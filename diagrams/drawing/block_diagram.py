"""The block diagram of any block."""

import math
from collections.abc import Callable, Iterable
from typing import NamedTuple

from ecmblocks.blocks.block import Block
from ecmblocks.blocks.errors import ModelError
from ecmblocks.blocks.library.arithmetic import Sum
from ecmblocks.diagrams.diagram import Diagram
from ecmblocks.diagrams.drawing.layout import lay_out
from ecmblocks.diagrams.drawing.picture import (
    FAINT,
    GREY,
    INK,
    WHITE,
    Box,
    Inset,
    Label,
    Line,
    Picture,
    arrowhead,
    disc,
    text_width,
)
from ecmblocks.diagrams.drawing.placement import PITCH, Node
from ecmblocks.diagrams.drawing.quantities import setting, unit_sign
from ecmblocks.diagrams.wiring import Wiring

MOST_DRAWN = 1000
_TITLE = 30  # the height of a block's heading
_PAD = 10
_NOTE, _NOTE_LINE, _NOTE_WIDTH, _MOST_NOTES = 11.5, 15, 190, 4
# For the signals that tables look up.
_LOOKUP_COLOURS = ("#0b8a62", "#c2410c", "#7c3aed", "#0e7490")


class _Tint(NamedTuple):
    heading: str
    edge: str


_WITH_STATE = _Tint("#dbeafe", "#2563a8")
_WITHOUT_STATE = _Tint("#fdf0d5", "#a8741a")
_SUBSYSTEM = _Tint("#e8e4f5", "#5b4b9a")


class _Part(NamedTuple):
    """A box to place, and how to draw it once it has its size and its ports their order."""

    node: Node
    draw: Callable[[], Picture]


def block_diagram(model: Block, depth: int = 0) -> Picture:
    """`depth` is how many levels of subsystems are open."""
    if (count := _count(model, depth + isinstance(model, Diagram))) > MOST_DRAWN:
        raise ModelError(
            f"A drawing is limited to {MOST_DRAWN:,} blocks, and this one has {count:,}. "
            "Open fewer levels, or draw one subsystem."
        )
    picture, _, _ = _Drawing().diagram(_wiring(model), depth, "", framed=False)
    picture.title = f"Block diagram of {name_of(model)}"
    return picture


def name_of(model: Block) -> str:
    return (isinstance(model, Diagram) and model.name) or type(model).__name__


def _inner(block: Block) -> dict[str, Block]:
    """A diagram's blocks, or those that a block is built around."""
    parts = block.wiring().blocks if isinstance(block, Diagram) else block.options()
    return {name: part for name, part in parts.items() if isinstance(part, Block)}


def _count(block: Block, depth: int) -> int:
    return 1 + (sum(_count(part, depth - 1) for part in _inner(block).values()) if depth > 0 else 0)


def _wiring(block: Block) -> Wiring:
    """A lone block is drawn as a diagram of one."""
    if isinstance(block, Diagram):
        return block.wiring()
    name, equations = type(block).__name__, block.equations()
    return Wiring(
        {name: block},
        {f"{name}.{port}": port for port in equations.inputs},
        {port: equations.units.get(port) for port in equations.inputs},
        {port: f"{name}.{port}" for port in equations.outputs},
    )


def _on_grid(length: float) -> int:
    return 10 * math.ceil(length / 10)


def _widest(texts: Iterable[str], size: float) -> float:
    return max((text_width(text, size) for text in texts), default=0)


class _Drawing:
    def __init__(self) -> None:
        self.lookup_colours: dict[str, str] = {}

    def diagram(
        self, wiring: Wiring, depth: int, path: str, framed: bool
    ) -> tuple[Picture, dict[str, float], dict[str, float]]:
        """The picture, and the heights of its inputs and outputs."""
        wires, units = wiring.wires | wiring.outputs, wiring.units()
        looked_up = {
            f"{name}.{port}" for name, block in wiring.blocks.items() for port in block.equations().by_name
        }
        # A signal that only tables read is dashed and coloured, so that the main path stands out.
        plain = {source for target, source in wiring.wires.items() if target not in looked_up}
        colours = {
            source: self.lookup_colour(target.partition(".")[2])
            for target, source in wiring.wires.items()
            if source not in plain
        }
        inks = {
            port: colours.get(source, INK) for target, source in wires.items() for port in (target, source)
        }
        inputs = {
            name: _port(name, units[name], "left", framed, inks.get(name, INK)) for name in wiring.inputs
        }
        outputs = {name: _port(name, units[name], "right", framed, inks[name]) for name in wiring.outputs}
        blocks = {name: self.block(name, block, depth, path, inks) for name, block in wiring.blocks.items()}
        ports = [*inputs.values(), *outputs.values()]
        immediate = {port for _, port, kind in wiring.graph().edges(data="kind") if kind == "through"}
        nets, width, height = lay_out([part.node for part in (*ports, *blocks.values())], wires, immediate)
        picture = Picture(width, height)
        for source, net in nets.items():
            ink = inks[source]
            picture.add(*(Line(points, ink, dashed=source in colours) for points in net.paths))
            picture.add(*(disc(x, y, 3.2, ink) for x, y in net.junctions))
        picture.add(*(Inset(node.x, node.y, draw(), path + name) for name, (node, draw) in blocks.items()))
        picture.add(*(Inset(node.x, node.y, draw()) for node, draw in ports))
        for node, _ in (*blocks.values(), *(() if framed else outputs.values())):
            picture.add(*(arrowhead(node.x, node.y + y, inks[port]) for port, y in node.inputs.items()))
        return (
            picture,
            {name: node.y + node.outputs[name] for name, (node, _) in inputs.items()},
            {name: node.y + node.inputs[name] for name, (node, _) in outputs.items()},
        )

    def lookup_colour(self, signal: str) -> str:
        unused = _LOOKUP_COLOURS[len(self.lookup_colours) % len(_LOOKUP_COLOURS)]
        return self.lookup_colours.setdefault(signal, unused)

    def block(self, name: str, block: Block, depth: int, path: str, inks: dict[str, str]) -> _Part:
        if type(block) is Sum:
            return _sum(name, block)
        if depth > 0 and isinstance(block, Diagram):
            return _open(name, block, *self.diagram(block.wiring(), depth - 1, f"{path}{name}.", True))
        inside = None
        if depth > 0 and (cell := next(iter(_inner(block).values()), None)):
            inside, _, _ = self.diagram(_wiring(cell), depth - 1, f"{path}{name}.", False)
        return _closed(name, block, inks, inside)


def _port(name: str, unit: str | None, side: str, framed: bool, ink: str) -> _Part:
    """One of a diagram's own ports: a tab, or inside a subsystem's frame a label over the wire."""
    text = name if framed or not unit_sign(unit) else f"{name} ({unit_sign(unit)})"
    height, y = (20, 20) if framed else (30, 15)
    node = Node(text_width(text, 12 if framed else 14) + (6 if framed else 20), height, side=side)
    (node.outputs if side == "left" else node.inputs)[name] = y

    def draw() -> Picture:
        picture = Picture()
        if framed:
            x, anchor = (7, "start") if side == "left" else (node.width - 7, "end")
            picture.add(
                Line([(0, y), (node.width, y)], ink, dashed=ink != INK), Label(x, 10, text, 12, ink, anchor)
            )
        else:
            picture.add(
                Box(0, 0, node.width, height, y, INK, "none"),
                Label(node.width / 2, y, text, 14, WHITE, "middle"),
            )
        return picture

    return _Part(node, draw)


def _sum(name: str, block: Sum) -> _Part:
    """A bar with a sign at each input. It grows to meet its wires."""
    signs = {
        f"{name}.{port}": "\N{MINUS SIGN}" if port in block.subtract else "+"
        for port in block.equations().inputs
    }
    width = max(50, text_width(name, 12, bold=True) + 12)
    node = Node(width, 0, dict.fromkeys(signs, 0), {f"{name}.out": 0}, stretches=True)

    def draw() -> Picture:
        picture = Picture()
        picture.add(
            Box(0, 0, width, node.height, 6, "#f1f3f5", GREY),
            Label(width / 2, 12, name, 12, INK, "middle", bold=True),
            *(Label(7, y, signs[port], 17) for port, y in node.inputs.items()),
            *(Label(width - 8, y, "Σ", 20, GREY, "end") for y in node.outputs.values()),
        )
        return picture

    return _Part(node, draw)


def _kind(name: str, block: Block) -> str:
    kind = name_of(block)
    return "" if kind == name else kind


def _heading_width(name: str, block: Block) -> float:
    return text_width(name, 15, bold=True) + text_width(_kind(name, block), 11.5) + 2 * _PAD + 6


def _frame(name: str, block: Block, node: Node, fill: str = WHITE) -> Picture:
    tint = _SUBSYSTEM if _inner(block) else _WITH_STATE if block.equations().states else _WITHOUT_STATE
    picture = Picture()
    picture.add(
        Box(0, 0, node.width, node.height, 7, fill, "none"),
        Box(0, 0, node.width, _TITLE - 4, 7, tint.heading, "none"),
        Box(0, 10, node.width, _TITLE - 14, 0, tint.heading, "none"),
        Box(0, 0, node.width, node.height, 7, "none", tint.edge),
        Label(_PAD, 13.5, name, 15, bold=True),
        Label(node.width - _PAD, 14.5, _kind(name, block), 11.5, tint.edge, "end"),
    )
    return picture


def _notes(block: Block) -> list[str]:
    """What the block holds, in a few short lines."""
    if isinstance(block, Diagram):
        return [f"{len(block.declared().blocks)} blocks"]
    parameters = block.parameters()
    texts = [f"around {name_of(part)}" for part in _inner(block).values()]
    texts += [setting(name, parameters[name].value, parameters[name].unit) for name in block.settings()]
    lines: list[str] = []
    for text in texts:
        if lines and text_width(f"{lines[-1]}, {text}", _NOTE) <= _NOTE_WIDTH:
            lines[-1] += f", {text}"
        else:
            lines.append(text)
    return lines if len(lines) <= _MOST_NOTES else [*lines[: _MOST_NOTES - 1], "…"]


def _closed(name: str, block: Block, inks: dict[str, str], inside: Picture | None) -> _Part:
    """A box with labelled ports. `inside` is the model that it is built around."""
    equations, notes = block.equations(), _notes(block)
    inputs, outputs = (
        {f"{name}.{port}": _TITLE + PITCH * (row + 0.5) for row, port in enumerate(ports)}
        for ports in (equations.inputs, equations.outputs)
    )
    left, right = (_widest(ports, 13) + 2 * _PAD for ports in (equations.inputs, equations.outputs))
    body = max(PITCH * max(len(inputs), len(outputs)), inside.height + 2 * _PAD + 6 if inside else 0)
    width = max(
        _heading_width(name, block),
        left + right + (inside.width + 2 * _PAD if inside else 0),
        _widest(notes, _NOTE) + _PAD,
    )
    node = Node(
        width, _on_grid(_TITLE + body + _NOTE_LINE * len(notes) + 4), inputs, outputs, fixed=bool(inside)
    )

    def draw() -> Picture:
        picture = _frame(name, block, node)
        for ports, x, anchor in ((node.inputs, 7, "start"), (node.outputs, node.width - 7, "end")):
            for port, y in ports.items():
                picture.add(Label(x, y, port.partition(".")[2], 13, inks.get(port, FAINT), anchor))
        if inside:
            picture.add(
                Box(
                    left,
                    _TITLE + 4,
                    inside.width + 2 * _PAD,
                    inside.height + 2 * _PAD,
                    6,
                    "#f8f8fb",
                    FAINT,
                    1,
                ),
                Inset(left + _PAD, _TITLE + 4 + _PAD, inside),
            )
        for row, note in enumerate(reversed(notes)):
            picture.add(
                Label(node.width / 2, node.height - 12 - _NOTE_LINE * row, note, _NOTE, GREY, "middle")
            )
        return picture

    return _Part(node, draw)


def _open(
    name: str, block: Block, inside: Picture, inputs: dict[str, float], outputs: dict[str, float]
) -> _Part:
    """A frame whose wires go on into the subsystem."""
    top, width = _TITLE + _PAD, max(inside.width, _heading_width(name, block))
    node = Node(
        width,
        _on_grid(top + inside.height + 14),
        {f"{name}.{port}": top + y for port, y in inputs.items()},
        {f"{name}.{port}": top + y for port, y in outputs.items()},
        fixed=True,
    )

    def draw() -> Picture:
        picture = _frame(name, block, node, "#fafafd")
        picture.add(Inset(0, top, inside))
        if width > inside.width:
            picture.add(*(Line([(inside.width, y), (width, y)]) for y in node.outputs.values()))
        return picture

    return _Part(node, draw)
