"""Draws the pictures in this folder: python docs/images/draw.py"""

import re
from pathlib import Path

import ecmblocks
from ecmblocks.blocks import PowerDrive, Sensor, Sum
from ecmblocks.diagrams.drawing.picture import GREY, Box, Label, Line, Picture, arrowhead, disc
from ecmblocks.diagrams.files.disk import write_text

HERE = Path(__file__).parent
# Each layer's fill and edge, in the order in which they may import each other.
LAYERS = {
    "app": ("#f1f3f5", GREY, "public names,", "command line"),
    "studies": ("#dcf3e8", "#0b8a62", "records, fits,", "estimates, reports"),
    "solvers": ("#dbeafe", "#2563a8", "simulator, Pyomo,", "generated code"),
    "diagrams": ("#e8e4f5", "#5b4b9a", "wiring, checks,", "model files, drawing"),
    "blocks": ("#fdf0d5", "#96660f", "equations, tables,", "the block library"),
}

CELLS = {
    "ae_lfp": "LFP 18650, no pulse test",
    "lead_acid": "Lead-acid, per 4 V",
    "leaf_cell": "Nissan Leaf pouch",
    "lg_m50": "LG M50",
    "plett_a123": "A123 LFP",
    "samsung_30q": "Samsung 30Q, up to 4C",
    "tue_lfp": "LFP, 3.5 Ah",
    "tue_nmc_temp": "NMC, 0 to 40 °C",
    "maxamps_lipo": "LiPo, up to 4C",
    "oxford_nca": "NCA 18650",
    "panasonic_cold": "18650PF, -10 to 10 °C",
    "panasonic_pulse": "18650PF, 25 °C",
    "sintef_pouch": "4.35 V pouch, up to 9C",
    "stanford_ncr": "NCR18650B, pulses alone",
    "all fourteen": "Geometric mean",
}


def cells() -> Picture:
    """The first table of figures.md as bars."""
    table = (HERE.parent / "figures.md").read_text("utf-8").replace("*", "")
    errors = {
        label: tuple(
            map(float, re.findall(rf"^\| {name}\b.*?\| ([\d.]+) \| ([\d.]+) \|", table, re.MULTILINE)[0])
        )
        for name, label in CELLS.items()
    }
    mean = CELLS["all fourteen"]
    left, scale = 190, 450 / max(whole for whole, _ in errors.values())
    title = "RMS voltage error on records that the fit did not see, in mV"
    picture = Picture(690, 70 + 32 * len(errors), title)
    picture.add(Label(0, 8, title, 16, bold=True))
    colours = {"every row": "#9dbfe6", "above 10 % SOC": "#2563a8"}
    for k, (name, colour) in enumerate(colours.items()):
        picture.add(
            Box(left + 110 * k, 27, 12, 12, 0, colour, colour), Label(left + 110 * k + 18, 33, name, 13)
        )
    for row, label in enumerate(sorted(errors, key=lambda label: (label == mean, errors[label]))):
        top = 56 + 32 * row + 10 * (label == mean)
        picture.add(Label(left - 10, top + 14, label, 14, anchor="end", bold=label == mean))
        for y, error, colour in zip((top, top + 14), errors[label], colours.values(), strict=True):
            picture.add(
                Box(left, y, scale * error, 12, 0, colour, colour),
                Label(left + scale * error + 6, y + 6, f"{error:.0f}", 12, GREY, bold=label == mean),
            )
    return picture


def architecture() -> Picture:
    picture = Picture(1010, 420, "How ecmblocks is built")

    def box(x: float, y: float, width: float, layer: str, title: str, *notes: str) -> None:
        """`y` is its middle."""
        fill, edge, *_ = LAYERS[layer]
        half = 20 + 8 * len(notes)
        picture.add(
            Box(x, y - half, width, 2 * half, 7, fill, edge),
            Label(x + width / 2, y - half + 19, title, 15, anchor="middle", bold=True),
            *(
                Label(x + width / 2, y - half + 39 + 16 * k, note, 12.5, GREY, "middle")
                for k, note in enumerate(notes)
            ),
        )

    def arrow(*points: tuple[float, float]) -> None:
        picture.add(Line(points), arrowhead(*points[-1]))

    picture.add(
        Label(0, 8, "A block states its equations once. All the rest is derived from them.", 17, bold=True)
    )
    box(0, 160, 140, "blocks", "Blocks", "from TOML", "or Python")
    box(175, 160, 140, "diagrams", "Diagram", "ports and wires,", "checked")
    box(350, 160, 150, "blocks", "Flat equations", "all that any", "solver reads")
    arrow((140, 160), (175, 160))
    arrow((315, 160), (350, 160))
    routes = (
        ("Machine code", "the whole time loop", "simulate, estimate"),
        ("Pyomo model", "solved by IPOPT", "fit, optimise"),
        ("Text", "MathML, JavaScript, C", "show, export"),
    )
    for y, (title, note, uses) in zip((82, 160, 238), routes, strict=True):
        box(565, y, 200, "solvers", title, note)
        box(810, y, 200, "studies", uses)
        arrow((500, 160), (530, 160), (530, y), (565, y))
        arrow((765, y), (810, y))
    picture.add(disc(530, 160, 3.2), Label(0, 316, "Imports run one way.", 17, bold=True))
    for k, (layer, (_, _, *notes)) in enumerate(LAYERS.items()):
        box(210 * k, 380, 170, layer, layer, *notes)
        if k:
            arrow((210 * k - 40, 380), (210 * k, 380))
    return picture


def rig() -> ecmblocks.Diagram:
    cell = ecmblocks.load("ecmh")
    rig = ecmblocks.Diagram("rig", inputs={"power": "W"})
    rig.add("cell", PowerDrive(cell))
    rig.add("ammeter", Sensor(noise=0.01, offset=0.02, seed=1))
    rig.add("voltmeter", Sensor(noise=0.001, seed=2))
    rig.add("filter", ecmblocks.kalman_filter(cell))
    rig.add("error", Sum(add=["estimate"], subtract=["truth"]))
    rig.connect("power", "cell.power")
    rig.connect("cell.current", "ammeter.input")
    rig.connect("cell.voltage", "voltmeter.input")
    rig.connect("ammeter.out", "filter.current")
    rig.connect("voltmeter.out", "filter.voltage")
    rig.connect("filter.soc", "error.estimate")
    rig.connect("cell.soc", "error.truth")
    rig.output("soc_error", "error.out")
    return rig


if __name__ == "__main__":
    write_text(HERE / "architecture.svg", architecture().svg())
    write_text(HERE / "cells.svg", cells().svg())
    ecmblocks.show("ecmh", "diagram", out=HERE / "ecmh.svg")
    ecmblocks.show("ecmh", "schematic", out=HERE / "ecmh-schematic.svg")
    ecmblocks.show("charging-system", "diagram", out=HERE / "charging-system.svg")
    ecmblocks.show(rig(), out=HERE / "rig.svg")
    ecmblocks.plot_voltage_shares("ecmh").savefig(HERE / "shares.png", dpi=80)
    cooling = {"heat_capacity": 45, "to_neighbour": 0.05, "to_coolant": 0.15, "flow": 0.2}
    options = {
        "spread": {"counter.capacity": 0.01, "r0.r": 0.05},
        "contact_resistance": 0.001,
        "cooling": cooling,
    }
    car = ecmblocks.Pack(ecmblocks.load("lg-hg2"), series=96, parallel=74, **options)
    run = ecmblocks.simulate_pack(car, protocol="Discharge at 60 kW until the lowest cell reaches 3 V")
    ecmblocks.plot_pack(run.cells).savefig(HERE / "pack-map.png", dpi=80)
    flat = ecmblocks.load("ecm").with_values({"ocv.voltage": 3.7})
    ecmblocks.plot_impedance({"with a flat OCV": flat, "ecm": "ecm"}).savefig(HERE / "nyquist.png", dpi=80)
