"""One time axis that never runs backwards, from whichever clocks a table has."""

from collections.abc import Sequence
from itertools import pairwise
from typing import NamedTuple

import numpy as np

from ecmblocks.blocks.errors import DataError
from ecmblocks.studies.records import times
from ecmblocks.studies.records.cells import Cells, decimal_mark, numbers, sample, take
from ecmblocks.studies.records.headings import BY_UNIT, CLOCKS
from ecmblocks.studies.records.options import Account, Column, Options, counted, option
from ecmblocks.studies.records.tables import Table, stack
from ecmblocks.studies.records.units import CLOCK, convert


class Clock(NamedTuple):
    """A column read as seconds. `unit` is None if nothing stated one, and seconds were assumed."""

    role: str
    column: Column
    seconds: np.ndarray
    unit: str | None
    period: float = 0.0  # at which a time of day, or a spreadsheet's minutes, start again
    guess: str | None = None  # what had to be inferred


def _parse(role: str, column: Column, cells: Cells, unit: str | None, mark: str | None) -> Clock:
    style = times.notation(cells)
    if style == "date":
        seconds, first = times.dates(cells)
        guess = first and f"read the dates with the {first} first, which makes the shorter test"
        return Clock("date", column, seconds, "date", guess=guess)
    if style == "duration":
        short = times.lacks_a_field(cells)
        if short and unit not in ("h", "h:min", "min", "min:s", "s"):
            raise DataError(
                f"'{column.heading}' has times such as {sample(cells)[-1]}, which may be hours or minutes. "
                f"Say which comes first with {option('units', 'min', role)}, or h."
            )
        seconds = times.durations(cells, hours_first=short and unit in ("h", "h:min"))
        longest = np.fmax.reduce(seconds)
        return Clock(role, column, seconds, CLOCK, next((p for p in (3600, times.DAY) if longest < p), 0))
    seconds, unit = numbers(cells, "time", unit, mark)
    if unit is None and (unit := times.stamp_unit(seconds, role == "date")):
        seconds = np.round(convert(seconds - np.nanmin(seconds), unit), 3 if unit == "d" else 6)
        return Clock("date", column, seconds, unit, guess=f"read '{column.heading}' as dates, in {unit}")
    return Clock(role, column, seconds, unit)


def read_clock(table: Table, found: dict[str, list[Column]], options: Options, mark: str | None) -> Clock:
    """The best clock with readable times: test time, else step time, else the date."""
    claims = [(role, column) for role in CLOCKS for column in found.get(role, [])]
    claims.sort(key=lambda claim: claim[1].rank == BY_UNIT)
    best = None
    for role, column in claims:
        unit = options.units.get(role) or options.units.get("time") or column.unit
        try:
            clock = _parse(role, column, table.columns[column.position], unit, mark)
        except DataError as error:
            raise DataError(f"{table.name}: {error}") from None
        best = best or clock
        readable = len(clock.seconds) - np.count_nonzero(np.isnan(clock.seconds))
        if readable > len(clock.seconds) / 4 and np.nanmax(clock.seconds) > np.nanmin(clock.seconds):
            return clock
    assert best is not None
    return best


def continues(parts: Sequence[Table], options: Options) -> bool:
    """Whether tables have the same headings, and each one's time takes up where the last one's ended."""
    if any(part.headings != parts[0].headings for part in parts):
        return False
    found = options.candidates(parts[0].headings)
    for earlier, later in pairwise(parts):
        both = stack([earlier, later])
        seconds = read_clock(both, found, options, decimal_mark(both.columns.values())).seconds
        before, after = (part[~np.isnan(part)] for part in np.split(seconds, [len(earlier.lines)]))
        if not (len(before) and len(after) and after[0] >= before[-1]):
            return False
    return True


def wall_clock(table: Table, found: dict[str, list[Column]], clock: Clock, rows: np.ndarray) -> np.ndarray:
    """The date at some rows, in seconds, from a column beside the main clock. NaN if there is none."""
    for column in found.get("date", []):
        if column != clock.column and sample(cells := take(table.columns[column.position], rows)):
            try:
                wall = _parse("date", column, cells, column.unit, None)
            except DataError:
                continue
            if wall.unit not in (None, CLOCK):
                only_days = wall.unit == "date" and not np.nansum(wall.seconds % times.DAY)
                if not only_days:
                    return wall.seconds
    return np.full(len(rows), np.nan)


def with_days(table: Table, found: dict[str, list[Column]], clock: Clock) -> Clock:
    """A time of day joined with the date in a column of its own."""
    if clock.unit != CLOCK or not clock.period or clock.role == "step_time" or clock.column.rank < 2:
        return clock
    for column in found.get("date", []):
        cells = table.columns[column.position]
        if times.notation(cells) == "date" and not any(
            ":" in text.replace("00:00:00", "") for text in sample(cells)
        ):
            seconds = clock.seconds + times.dates(cells)[0]
            # A time since the start does not go back to zero as the date changes.
            if not (np.diff(seconds)[np.diff(clock.seconds) >= 0] >= times.DAY).any() or (
                clock.seconds[0] > 60
            ):
                return clock._replace(role="date", seconds=seconds, period=0)
    return clock


def check_unit(table: Table, found: dict[str, list[Column]], clock: Clock, account: Account) -> Clock:
    """The clock with its unit inferred from the dates beside it, or checked against them."""
    if clock.unit in ("date", CLOCK) or "date" not in found:
        return clock
    rows = np.unique(np.linspace(0, len(clock.seconds) - 1, 12).astype(int))
    passed, shown = np.diff(wall_clock(table, found, clock, rows)), np.diff(clock.seconds[rows])
    if clock.role == "step_time" or (np.diff(clock.seconds) < 0).sum() > 3:
        rows = np.arange(min(len(clock.seconds), 2000))
        passed, shown = np.diff(wall_clock(table, found, clock, rows)), np.diff(clock.seconds[rows])
    usable = (shown > 0) & (passed >= 0)
    if passed[usable].sum() < 5:
        return clock
    ratios = (passed[usable].sum() / shown[usable].sum(), np.median(passed[usable] / shown[usable]))
    for unit in ("s", "ms", "min", "h", "d"):
        if not any(0.7 < ratio / convert(np.ones(1), unit)[0] < 1.4 for ratio in ratios):
            continue
        if clock.unit is None:
            account.note(f"'{clock.column.heading}' states no unit: the dates beside it show {unit}")
            return clock._replace(seconds=convert(clock.seconds, unit), unit=unit)
        if unit != "s":
            account.doubt(
                f"'{clock.column.heading}' was read in {clock.unit}, but the dates beside it run "
                f"{ratios[0]:.3g} times as fast. If they are right, set {option('units', 'UNIT', 'time')}"
            )
        break
    return clock


def _check_order(table: Table, seconds: np.ndarray, wall: np.ndarray) -> None:
    """Refuse parts of a test that are given out of order."""
    starts = [start for start in table.starts if start < len(seconds)]
    spans = list(zip(starts, [*starts[1:], len(seconds)], strict=True))
    for part, ((first, _), (second, end)) in enumerate(pairwise(spans)):
        dated = not np.isnan(wall[part : part + 2]).any()
        if wall[part + 1] < wall[part] if dated else seconds[second] < seconds[end - 1] <= seconds[first]:
            raise DataError(
                f"{table.names[part + 1]} was logged before {table.names[part]}. Give the parts in order."
            )


def _smooth_strays(seconds: np.ndarray, seams: Sequence[int]) -> tuple[np.ndarray, list[int]]:
    """Time with each stamp that is alone out of line, or up to three in a row, put back in line."""
    seconds, strays = seconds.copy(), []
    for row in np.flatnonzero(seconds[1:] < seconds[:-1]) + 1:
        if row in seams or seconds[row] >= seconds[row - 1]:
            continue
        before, ahead = seconds[row - 1], seconds[row : row + 4]
        count = int(np.argmax(ahead >= before))
        # After a restart time climbs from the low stamp. After a stray it jumps back to where it was.
        jumps_back = count == 1 or (count and ahead[count] - ahead[count - 1] > (before - ahead[0]) / 2)
        if jumps_back:
            seconds[row : row + count] = before
            strays += range(row, row + count)
        elif row > 2 and seconds[row] >= seconds[row - 2] > seconds[row - 3]:
            seconds[row - 1] = (seconds[row - 2] + seconds[row]) / 2
            strays.append(row - 1)
        elif len(ahead) == 1:
            seconds[row] = before
            strays.append(row)
    return seconds, strays


def _hold_repeats(seconds: np.ndarray, values: np.ndarray) -> tuple[np.ndarray, int]:
    """Time held still through rows that repeat earlier ones, as where two exports overlap."""
    seconds, count, start = seconds.copy(), 0, 0
    for row in np.flatnonzero(seconds[1:] < seconds[:-1]) + 1:
        first = start + int(np.searchsorted(seconds[start:row], seconds[row]))
        earlier, again = slice(first, row), slice(row, 2 * row - first)
        same = np.array_equal(seconds[earlier], seconds[again])
        # A repeated step of a program has the same times, so only a part of a run counts as an overlap.
        if same and first > start and np.array_equal(values[earlier], values[again], equal_nan=True):
            seconds[again], count = seconds[row - 1], count + row - first
        else:
            start = row
    return seconds, count


def time_axis(
    table: Table,
    found: dict[str, list[Column]],
    clock: Clock,
    values: np.ndarray,
    new_step: np.ndarray | None,
    account: Account,
) -> tuple[np.ndarray, np.ndarray]:
    """Seconds that never decrease, and the rows before which the test stood still for a while."""
    seconds, none = clock.seconds, np.zeros(0, dtype=int)
    if len(table.starts) > 1:
        starts = np.array([start for start in table.starts if start < len(seconds)])
        _check_order(table, seconds, wall_clock(table, found, clock, starts))
    back = seconds[1:] < seconds[:-1]
    if not back.any() and clock.role != "step_time":
        return seconds, none

    by_step = clock.role == "step_time"
    if new_step is not None and clock.column.rank > 1 and clock.role == "time":
        by_step = (back & new_step).sum() > max(new_step.sum() / 2, 0)
    if not by_step:
        seconds, repeats = _hold_repeats(seconds, values)
        if repeats:
            account.note(f"held the time still through {counted(repeats, 'row')} that repeat earlier ones")
        seconds, strays = _smooth_strays(seconds, table.starts)
        if strays:
            where = table.place(strays[0])
            account.note(f"put {counted(len(strays), 'stray time stamp')} back in line, the first at {where}")
        back = seconds[1:] < seconds[:-1]
        if max(back.sum(), len(strays)) > max(len(seconds) / 4, 5):
            raise DataError(
                f"{table.name}: '{clock.column.heading}' goes back and forth throughout. Sort the rows by "
                f"time, keep one cell in a file, or name another column with {option('columns', 'HEADING', 'time')}."
            )
    elif new_step is not None:
        back = back | new_step
    rows = np.flatnonzero(back) + 1
    if not len(rows):
        return seconds, none

    steps = np.diff(seconds, prepend=seconds[0], append=seconds[-1])
    usual = np.maximum(np.maximum(steps[rows - 1], steps[rows + 1]), 0)
    # A clock that restarts shows the time since it did. One that was set back shows nothing of use.
    restarted = (seconds[rows] >= 0) & (by_step | (seconds[rows] <= np.maximum(2 * usual, 60)))
    restarted &= clock.role != "date" and (by_step or seconds[rows] <= seconds[rows - 1] / 2)
    lapse = np.where(restarted, seconds[rows], usual)
    period = 3600 if clock.role == "date" else 0 if by_step else clock.period  # dates: summer time ends
    wrapped = (steps[rows] + period >= 0) & (steps[rows] + period <= 2 * usual) & (period > 0)
    lapse = np.where(wrapped, steps[rows] + period, lapse)
    wall = np.diff(wall_clock(table, found, clock, np.column_stack([rows - 1, rows]).ravel()))[::2]
    paused = wall > lapse + 2  # dates are seldom finer than a second
    lapse = np.where(paused, wall, lapse)

    sure = restarted | wrapped | paused
    if sure.any():
        where = table.place(rows[sure][0])
        account.note(f"joined up a time that restarts {counted(sure.sum(), 'time')}, first at {where}")
    if not sure.all():
        account.doubt(
            f"time steps back {counted((~sure).sum(), 'time')}, first at {table.place(rows[~sure][0])} by "
            f"{-steps[rows[~sure][0]]:.6g} s: carried on from the row before, at the usual interval"
        )
    shift = np.zeros(len(seconds))
    shift[rows] = lapse - steps[rows]
    return np.maximum.accumulate(np.round(seconds + np.cumsum(shift), 9)), rows[paused]
