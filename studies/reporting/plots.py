"""The one plot style. Nothing here touches pyplot or Matplotlib's global settings.

figure, (top, bottom) = subplots(2, sharex=True)
trace(top, hours, voltage, label="measured")
legend(top)
save_figure(figure, "voltage.png")
"""

import io
from pathlib import Path
from typing import Any

import matplotlib.figure
import numpy as np
from matplotlib.axes import Axes
from matplotlib.backends.backend_agg import FigureCanvasAgg
from matplotlib.text import Text
from matplotlib.ticker import LogFormatter
from numpy.typing import ArrayLike

from ecmblocks.blocks.errors import EcmError
from ecmblocks.diagrams.files.disk import FilePath, replacing

# Okabe and Ito's colours, which colour-blind readers can tell apart. Yellow is last: it is faint on white.
PALETTE = ("#0072B2", "#E69F00", "#009E73", "#D55E00", "#CC79A7", "#56B4E9", "#000000", "#F0E442")
INK = "#24292f"  # text, and measured data
MUTED = "#6e7781"  # axes, limits and guides
GRID = "#e4e7eb"
WIDTH = 9.0  # inches
SUFFIXES = (".png", ".svg", ".pdf")
_BAND_STRETCHES = 1500
MATH = "math"  # give a text of our own `gid=MATH` to have it typeset


class Figure(matplotlib.figure.Figure):
    """Shows inline in Jupyter, and takes every text literally, since labels hold users' names."""

    def draw(self, renderer: Any) -> None:
        axes = [axis for each in self.axes for axis in (each.xaxis, each.yaxis)]
        for text in self.findobj(Text):
            text.set_parse_math(text.get_gid() == MATH)
        for axis in axes:
            if isinstance(axis.get_major_formatter(), LogFormatter):
                for tick in (*axis.get_major_ticks(), *axis.get_minor_ticks()):
                    tick.label1.set_parse_math(True)
                    tick.label2.set_parse_math(True)
        super().draw(renderer)

    def _repr_png_(self) -> bytes:
        return png(self, dpi=100)


def new_figure(width: float = WIDTH, height: float = 3.2) -> Figure:
    """An empty figure, with its size in inches."""
    figure = Figure(figsize=(width, height), layout="constrained", facecolor="white")
    FigureCanvasAgg(figure)
    return figure


def subplots(
    rows: int = 1, columns: int = 1, *, width: float = WIDTH, height: float | None = None, **options: Any
) -> tuple[Figure, Any]:
    """A figure and its styled axes. The options are those of Matplotlib's `subplots`."""
    figure = new_figure(width, height or 1.0 + 2.2 * rows)
    axes = figure.subplots(rows, columns, **options)
    for each in figure.axes:
        style(each)
    return figure, axes


def style(axes: Axes) -> None:
    axes.set_prop_cycle(color=PALETTE)
    axes.set_facecolor("white")
    axes.set_axisbelow(True)
    axes.grid(color=GRID, linewidth=0.7)
    axes.spines[["top", "right"]].set_visible(False)
    axes.spines[["left", "bottom"]].set_color(MUTED)
    axes.tick_params(which="both", color=MUTED, labelcolor=INK, labelsize=9)


def colour(index: int) -> str:
    return PALETTE[index % len(PALETTE)]


def legend(axes: Axes, **options: Any) -> None:
    """A legend in a row above the axes, where it hides no data."""
    defaults = {"loc": "lower left", "bbox_to_anchor": (0, 1), "ncols": 5, "borderaxespad": 0.2}
    drawn = axes.legend(**defaults | {"frameon": False, "fontsize": 9} | options)
    for line in drawn.get_lines():
        line.set_linewidth(2)


def thin(x: ArrayLike, y: ArrayLike, stretches: int = 1500) -> tuple[np.ndarray, np.ndarray]:
    """Fewer points that draw the same line: the first, last, least and greatest of each stretch of x.

    By default a stretch is about one pixel of a saved figure.
    """
    x, y = np.asarray(x, dtype=float), np.asarray(y, dtype=float)
    if len(x) <= 4 * stretches:
        return x, y
    if (np.diff(x) >= 0).all():
        starts = np.unique(np.searchsorted(x, np.linspace(x[0], x[-1], stretches, endpoint=False)))
    else:
        starts = np.linspace(0, len(x), stretches, endpoint=False).astype(int)
    ends = np.append(starts[1:], len(x))
    kept = [starts, ends - 1]
    for extreme in (np.fmin, np.fmax):
        rows = np.flatnonzero(y == np.repeat(extreme.reduceat(y, starts), ends - starts))
        kept.append(rows[np.unique(np.searchsorted(ends, rows, side="right"), return_index=True)[1]])
    rows = np.unique(np.concatenate(kept))
    return x[rows], y[rows]


def trace(axes: Axes, x: ArrayLike, y: ArrayLike, **options: Any) -> None:
    """Draw a series of any length, with every spike kept."""
    options.setdefault("linewidth", 1.0)
    axes.plot(*thin(x, y), **options)


def shade(axes: Axes, x: ArrayLike, middle: ArrayLike, half_width: ArrayLike, **options: Any) -> None:
    """Fill a band about a series of any length. The axis keeps about the range of what is drawn already."""
    x, middle, half_width = np.broadcast_arrays(x, middle, half_width)
    starts = np.unique(np.linspace(0, len(x), _BAND_STRETCHES, endpoint=False).astype(int))
    low, high = np.fmin.reduceat(middle - half_width, starts), np.fmax.reduceat(middle + half_width, starts)
    bottom, top = axes.get_ylim()
    ends = np.append(x[starts], x[-1]), np.append(low, low[-1]), np.append(high, high[-1])
    options = {"color": PALETTE[5], "alpha": 0.3, "linewidth": 0, **options}
    axes.fill_between(*ends, step="post" if len(starts) < len(x) else None, **options)
    # A band can be volts wide near empty, so only most of it is kept in view.
    axes.set_ylim(min(bottom, np.nanquantile(low, 0.1)), max(top, np.nanquantile(high, 0.9)))


def png(figure: matplotlib.figure.Figure, dpi: int = 150) -> bytes:
    buffer = io.BytesIO()
    figure.savefig(buffer, format="png", dpi=dpi, metadata={"Software": None})
    return buffer.getvalue()


def check_figure_path(path: FilePath) -> None:
    """Refuse, before any work is done, a file type that a figure cannot be saved as."""
    if Path(path).suffix.lower() not in SUFFIXES:
        raise EcmError(f"Cannot save a plot as {path}. End the name with one of {', '.join(SUFFIXES)}.")


def save_figure(figure: matplotlib.figure.Figure, path: FilePath) -> None:
    """Write a figure atomically, in the format of the path's suffix."""
    check_figure_path(path)
    with replacing(path) as scratch:
        figure.savefig(scratch, format=Path(path).suffix[1:].lower(), dpi=150)
