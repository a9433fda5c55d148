"""Pictures of a model: its block diagram, and for a series circuit its schematic."""

from ecmblocks.blocks.block import Block


def block_diagram_svg(diagram: Block) -> str:
    """The block diagram as SVG text, with its subsystems closed."""
    from ecmblocks.diagrams.drawing.block_diagram import block_diagram

    return block_diagram(diagram).svg()
