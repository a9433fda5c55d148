"""What the geometry must hold for any boxes and wires, checked on the line segments alone."""

import itertools

import networkx as nx
from hypothesis import given, settings
from hypothesis import strategies as st

from ecmblocks.diagrams.drawing.layout import lay_out
from ecmblocks.diagrams.drawing.placement import Node
from ecmblocks.diagrams.drawing.routing import Trunk, route

NEAR = 1e-6


@st.composite
def tangles(draw):
    """Boxes wired at random: with loops, wires from a box to itself, and outputs that go nowhere."""
    nodes = [Node(60, 30, outputs={f"in{k}": 15}, side="left") for k in range(draw(st.integers(0, 2)))]
    for k in range(draw(st.integers(1, 6))):
        inputs = {f"b{k}.u{j}": 40 + 20 * j for j in range(draw(st.integers(0, 3)))}
        outputs = {f"b{k}.y{j}": 40 + 20 * j for j in range(draw(st.integers(1, 3)))}
        kind = draw(st.sampled_from([{}, {"fixed": True}, {"stretches": True}]))
        nodes.append(Node(draw(st.sampled_from([50, 130])), 100, inputs, outputs, **kind))
    nodes += [Node(60, 30, {f"out{k}": 15}, side="right") for k in range(draw(st.integers(0, 2)))]
    sources = st.sampled_from([port for node in nodes for port in node.outputs])
    return nodes, {port: draw(sources) for node in nodes for port in node.inputs}


def extent(path):
    xs, ys = zip(*path, strict=True)
    return min(xs), min(ys), max(xs), max(ys)


def overlap(a, b):
    """The width and height that two extents share. Negative where they are apart."""
    return min(a[2], b[2]) - max(a[0], b[0]), min(a[3], b[3]) - max(a[1], b[1])


def touch(a, b):
    return min(overlap(extent(a), extent(b))) > -NEAR


@settings(max_examples=30)
@given(tangles())
def test_wires_join_their_ports_and_touch_nothing_else(tangle):
    nodes, wires = tangle
    nets, width, height = lay_out(nodes, wires, (), {})
    boxes = [(node.x, node.y, node.x + node.width, node.y + node.height) for node in nodes]
    for a, b in itertools.combinations(boxes, 2):
        assert min(overlap(a, b)) <= 0
    paths = [(source, path) for source, net in nets.items() for path in net.paths]
    for _, path in paths:
        left, top, right, bottom = extent(path)
        assert left == right or top == bottom
        assert min(left, top) >= 0 and right <= width and bottom <= height
        for x0, y0, x1, y1 in boxes:
            assert min(overlap(extent(path), (x0 + 0.1, y0 - 2, x1 - 0.1, y1 + 2))) < 0
    for (one, a), (other, b) in itertools.combinations(paths, 2):
        if one != other:  # they may cross, but not run along each other or end on each other
            assert not any(touch([end], second) for first, second in ((a, b), (b, a)) for end in first)
    places = {port: (node.x, node.y + y) for node in nodes for port, y in node.inputs.items()}
    places |= {port: (node.x + node.width, node.y + y) for node in nodes for port, y in node.outputs.items()}
    for source, net in nets.items():
        pieces = [
            *net.paths,
            *([places[port]] for port in (source, *wires) if wires.get(port, port) == source),
        ]
        joined = nx.empty_graph(len(pieces))
        joined.add_edges_from(
            (i, j) for i, j in itertools.combinations(joined, 2) if touch(pieces[i], pieces[j])
        )
        assert nx.is_connected(joined)
    assert nets.keys() == set(wires.values())


def test_a_chain_runs_left_to_right_in_a_straight_line():
    nodes = [Node(80, 60 + 20 * k, {f"{k}.u": 30 + 10 * k} if k else {}, {f"{k}.y": 40}) for k in range(4)]
    nets, _, _ = lay_out(nodes[::-1], {f"{k + 1}.u": f"{k}.y" for k in range(3)}, (), {})
    assert [node.x for node in nodes] == sorted({node.x for node in nodes})
    assert [len(net.paths) for net in nets.values()] == [1, 1, 1]


def test_wires_that_swap_places_get_a_dog_leg():
    trunks, _ = route([Trunk("a", [0], [40]), Trunk("b", [40], [0])])
    assert [trunk.source for trunk in sorted(trunks, key=lambda trunk: trunk.track)] in (
        list("aba"),
        list("bab"),
    )
