"""From a table of raw cells to a record: each quantity in turn, with its repairs."""

from collections.abc import Iterator

import numpy as np
import pandas as pd

from ecmblocks.blocks.errors import DataError
from ecmblocks.studies.records import cells, clocks, counters, signs
from ecmblocks.studies.records.headings import OWN_NAMES, maker, own_name
from ecmblocks.studies.records.measurements import Measured, Measurements, held, interpolated
from ecmblocks.studies.records.options import Account, Options, option
from ecmblocks.studies.records.tables import Table
from ecmblocks.studies.records.units import convert

Record = dict[str, np.ndarray]

# Past these, numbers under a heading that says V or A are millivolts or milliamperes: packs stay under
# 1,500 V, and single cells under 1,500 A.
_MOST_VOLTS = _MOST_AMPERES = 1500
_CELL_VOLTS = 6
# What instruments write for a reading out of range (9.9e37) is far above any measurement.
_OVERFLOW = 1e30


def _time(source: Measurements, new_step: np.ndarray | None) -> tuple[np.ndarray, np.ndarray]:
    clock, account = source.clock, source.account
    if clock.guess:
        account.note(clock.guess)
    source.report_missing(clock.column, clock.seconds, "placed between the rows on either side", grave=True)
    clock = clock._replace(seconds=interpolated(clock.seconds))
    clock = clocks.with_days(source.table, source.found, clock)
    source.clock = clock = clocks.check_unit(source.table, source.found, clock, account)
    values = (source.voltage or source.load).values
    time, pauses = clocks.time_axis(source.table, source.found, clock, values, new_step, account)
    if source.own:
        return time, pauses
    if len(time) > 20 and np.count_nonzero(time[1:] == time[:-1]) > 0.6 * len(time):
        account.doubt(f"most rows share a time stamp with the row before: '{clock.column.heading}' is coarse")
    if time[0] and clock.role != "date":
        account.note(f"counted time from the first row, which the file puts at {time[0]:.10g} s")
    return (np.round(time - time[0], 9) if time[0] else time), pauses


def _voltage(source: Measurements) -> tuple[np.ndarray | None, bool]:
    """The voltage, and whether it turned out to be in mV."""
    if source.voltage is None:
        return None, False
    (column, values, unit), account = source.voltage, source.account
    values = np.where(np.abs(values) > _OVERFLOW, np.nan, values)
    known = values[~np.isnan(values)]
    if source.own and not len(known):
        return values, False
    if not len(known):
        source.report_missing(column, values, "read as a load profile", grave=True)
        return None, False
    if not source.own or not cells.is_numeric(source.table.columns[column.position]):
        source.report_missing(column, values, "left empty", grave=False)
    level, in_millivolts = abs(np.median(known[:: len(known) // 1000 + 1])), False
    if "voltage" not in source.options.units:
        said = f"'{column.heading}' is about {level:.4g}"
        if level > _MOST_VOLTS and unit in (None, "V") and not source.own:
            values, unit, in_millivolts = convert(values, "mV"), "mV", True
            account.note(f"{said}, so it was read as mV")
        elif level > _MOST_VOLTS or (unit is None and level > 100):
            account.doubt(f"{said} V. If that is mV, set {option('units', 'mV', 'voltage')}")
        elif unit == "mV" and 0.002 < level < 0.005:
            account.doubt(f"{said} V. If the numbers are volts, set {option('units', 'V', 'voltage')}")
    source.used("voltage", column, unit)
    return values, in_millivolts


def _load(source: Measurements, voltage: np.ndarray | None, in_millivolts: bool) -> np.ndarray:
    """The current, or the power of a table without one, still with the file's sign."""
    (column, values, unit), role = source.load, source.load_role
    values = np.where(np.abs(values) > _OVERFLOW, np.nan, values)
    if np.isnan(values).all():
        raise DataError(f"{source.table.name}: '{column.heading}' holds no usable number.")
    source.report_missing(column, values, "took the value of the row before", grave=True)
    values = held(values)
    if role != "power" and role not in source.options.units and unit in (None, "A") and not source.own:
        peak = np.abs(values).max()
        is_cell = voltage is not None and np.nanmax(voltage[:1000], initial=0) < _CELL_VOLTS
        said = f"'{column.heading}' reaches {peak:.4g}"
        if (peak > _MOST_AMPERES and (is_cell or not unit)) or (in_millivolts and peak > 100):
            values, unit = convert(values, "mA"), "mA"
            source.account.doubt(
                f"{said}, so it was read as mA. If it is A, set {option('units', 'A', role)}"
            )
        elif not unit and (in_millivolts or (is_cell and peak > 100)):
            source.account.doubt(f"{said}, and was read as A. If it is mA, set {option('units', 'mA', role)}")
    source.load = Measured(column, values, unit)
    return values


def _state(source: Measurements) -> np.ndarray | None:
    """Each row's direction by a state column or, for a current without a sign, by a pair of counters."""
    for column in source.found.get("state", []):
        if (state := signs.directions(source.table.columns[column.position])) is not None:
            source.used("state", column, None)
            return state
    if source.options.columns.get("state"):
        raise DataError(
            f"{source.table.name}: '{source.found['state'][0].heading}' has no word for charge or discharge, "
            "such as C, D, CHA, DCH or CC_DChg."
        )
    if source.load.values.min() >= 0 and {"charged", "discharged"} <= source.found.keys():
        out, back = (source.read(role, source.found[role][0]).values for role in ("discharged", "charged"))
        rises = [np.diff(np.abs(counter), append=np.nan) > 0 for counter in (out, back)]
        state = rises[0].astype(np.int8) - rises[1]
        # A row's current flowed since the row before; the next interval speaks only for a step's first row.
        arrived = np.r_[0, state[:-1]]
        return np.where(arrived != 0, arrived, state) if rises[0].any() and rises[1].any() else None
    return None


def _signed(
    source: Measurements, load: np.ndarray, voltage: np.ndarray | None, made_by: str | None
) -> np.ndarray:
    table, given, account = source.table, source.options.sign, source.account
    if source.own and not given and {"current_a", "power_w"} & {name.strip() for name in table.headings}:
        account.sign = "discharge is positive in the file, as the package has it"
        signs.check_own(load, voltage, account)
        return load
    convention = (1, "the package") if source.own else (-1, made_by) if made_by else None
    if source.load_role in ("discharge_current", "charge_current"):
        outward = source.load_role == "discharge_current"
        both = outward and "charge_current" in source.found
        convention = (1 if both or outward == (load.sum() >= 0) else -1, "the heading")
    return signs.discharge_positive(table.name, load, voltage, _state(source), given, convention, account)


def _counters(source: Measurements) -> Iterator[dict[str, Measured]]:
    """The columns, or pairs of them, that may count the charge, best first."""
    found = source.found
    choices = [{"counter": column} for column in found.get("counter", []) if column.rank == 0]
    if {"charged", "discharged"} <= found.keys():
        choices.append({role: found[role][0] for role in ("discharged", "charged")})
    choices += [{"counter": column} for column in found.get("counter", []) if column.rank > 0]
    choices += [{role: found[role][0]} for role in ("discharged", "charged") if role in found]
    for choice in choices:
        measured = {role: source.read(role, column) for role, column in choice.items()}
        if not any(np.isnan(each.values).all() for each in measured.values()):
            yield measured


def _rescale(source: Measurements, record: Record, factor: float, heading: str) -> bool:
    """Put right the unit that makes a counter `factor` times the integrated current, if one can be wrong."""
    unit = {1e-3: "ms", 60: "min", 3600: "h", 86400: "d"}.get(factor)
    if unit and source.clock.unit is None and (unit != "ms" or source.load.unit):
        record["time"], source.clock = convert(record["time"], unit), source.clock._replace(unit=unit)
        source.account.note(f"'{source.clock.column.heading}' states no unit: '{heading}' shows {unit}")
        return True
    if factor == 1e-3 and source.load.unit in (None, "A") and source.load_role not in source.options.units:
        record["current"], source.load = convert(record["current"], "mA"), source.load._replace(unit="mA")
        source.account.doubt(f"read '{source.load.column.heading}' as mA, since '{heading}' shows that it is")
        return True
    return False


def _count(source: Measurements, record: Record, new_step: np.ndarray | None) -> None:
    """Add the first counter that follows the current, and bridge the stretches that it reveals."""
    account, rejected = source.account, []
    flow = counters.Flow(record["time"], record["current"], new_step)
    for choice in _counters(source):
        heading = " and ".join(each.column.heading for each in choice.values())
        columns = [held(each.values) for each in choice.values()]
        if len(columns) == 2:
            columns = [np.abs(column) for column in columns]
        net = columns[0] - columns[1] if len(columns) == 2 else columns[0]
        if not (form := counters.convention(net, flow)):
            rejected += [heading] if np.ptp(net) else []
            continue
        if form.factor != 1 and _rescale(source, record, form.factor, heading):
            flow = counters.Flow(record["time"], record["current"], new_step)
        elif form.factor in (1e3, 3600):
            unit = "mAh" if form.factor == 1e3 else "As"
            stated = any(each.unit for each in choice.values())
            (account.doubt if stated else account.note)(f"read '{heading}' as {unit}, to match the current")
            columns = [convert(column, unit) for column in columns]
            choice = {role: each._replace(unit=unit) for role, each in choice.items()}
        elif form.factor != 1:
            rejected.append(heading)
            continue
        if len(columns) == 2:
            out, resets = counters.increments(columns[0], flow, np.maximum(flow.expected, 0))
            back, more = counters.increments(columns[1], flow, np.maximum(-flow.expected, 0))
            moves, resets, net = out - back, np.union1d(resets, more), columns[0] - columns[1]
        elif form.unsigned:
            moves, resets = counters.increments(form.sign * columns[0], flow, np.abs(flow.expected))
            moves = counters.signed_by_flow(moves, flow, record.get("voltage"))
            net = np.abs(columns[0]) * (-1 if record["current"][0] < 0 else 1)
        else:
            net = form.sign * columns[0]
            moves, resets = counters.increments(net, flow, flow.expected)
        if len(resets):
            where = source.table.place(resets[0] + 1)
            account.note(f"undid {counters.counted(len(resets), 'reset')} of the counter, first at {where}")
        if len(moves):
            counters.bridge(source.table, record, moves, flow, account)
        untouched = not form.unsigned and np.array_equal(moves, np.diff(net))
        record["counter"] = (net if untouched else np.round(np.cumsum(np.r_[net[0], moves]), 12)) + 0.0
        for role, each in choice.items():
            source.used(role, each.column, each.unit)
        counters.check_agreement(record, account)
        return
    if rejected:
        account.doubt(f"'{rejected[0]}' does not follow the current, and was not used. Check the units")


def _temperature(source: Measurements, role: str, time: np.ndarray) -> np.ndarray | None:
    """The first of a role's columns to which a sensor was connected."""
    chosen = role in source.options.columns
    for column in source.found.get(role, []):
        _, values, unit = source.read(role, column)
        if unit is None and 200 < np.fmax.reduce(values) < 450 and np.fmin.reduce(values) > 200:
            values, unit = convert(values, "K"), "K"
            source.account.note(f"'{column.heading}' states no unit, and was read as K")
        values = np.where((values > -100) & (values < 1000), values, np.nan)
        if np.isnan(values).all() or not (chosen or np.nan_to_num(values).any()):
            source.account.note(f"left out '{column.heading}', which shows no connected sensor")
            continue
        source.report_missing(column, values, "interpolated", grave=False)
        source.used(role, column, unit)
        if sum(other.rank == column.rank for other in source.found[role]) > 1:
            source.account.note(f"took '{column.heading}' as the {role}, the first of several")
        return interpolated(values, time)
    return None


def _power(source: Measurements, record: Record) -> np.ndarray | None:
    """The logged power with the sign of the current, if it is the product of current and voltage."""
    column, values, unit = source.read("power", source.found["power"][0])
    if "voltage" in record:
        product = record["current"] * interpolated(record["voltage"])
        values = np.where(np.isnan(values) | record.get("bridged", False), product, values)
        if not np.isclose(np.abs(values).sum(), np.abs(product).sum(), rtol=0.3):
            source.account.note(f"left out '{column.heading}', which is not current times voltage")
            return None
    if np.isnan(values).any():
        return None
    source.used("power", column, unit)
    return np.abs(values) * np.sign(record["current"]) + 0.0


def _with_own_columns(source: Measurements, record: Record) -> pd.DataFrame:
    """A table that has the package's names, with every other column as it stands."""
    table = source.table
    for role in source.found.keys() & {"temperature", "ambient", "power", "counter"} - record.keys():
        column, record[role], unit = source.read(role, source.found[role][0])
        if role in ("power", "counter") and "negative" in source.account.sign:
            record[role] = 0.0 - record[role]
        source.used(role, column, unit)
    roles = {source.found[role][0].position: role for role in record if role in source.found}
    columns = {}
    for position, heading in enumerate(table.headings):
        if position in roles:
            columns[OWN_NAMES[roles[position]]] = record[roles[position]]
        elif heading and (name := own_name(heading)) not in columns:
            if name == "bridged" or name not in OWN_NAMES.values():
                columns[name] = cells.typed(table.columns[position])
    return pd.DataFrame(columns | {OWN_NAMES[role]: record[role] for role in record})


def assemble(table: Table, options: Options, account: Account) -> pd.DataFrame:
    """The record that a table holds."""
    source = Measurements(table, options, account)
    made_by = maker(table.headings, table.preamble)
    account.format = f"{'ecmblocks' if source.own else made_by or 'a table'}, {table.container}"
    steps = np.diff(source.clock.seconds)
    if len(table.starts) == 1 and (steps < 0).sum() > 1 and not (steps > 0).any():
        account.note("turned the rows round, since the newest came first")
        source.keep(np.arange(len(steps), -1, -1))
    account.columns["time"] = ("", "")  # listed first, and filled in once the counter has checked its unit
    new_step = source.new_step()
    time, pauses = _time(source, new_step)
    voltage, in_millivolts = _voltage(source)
    load = _signed(source, _load(source, voltage, in_millivolts), voltage, made_by)
    record = {"time": time, "power" if source.load_role == "power" else "current": load}
    if voltage is not None:
        record["voltage"] = voltage
    if not source.own:
        if "current" not in record and voltage is not None and np.nanmin(voltage) > 0:
            record["current"] = load / interpolated(voltage)
            account.note("computed the current from the power and the voltage")
        if "bridged" in source.found:
            marks = cells.as_text(source.table.columns[source.found["bridged"][0].position])
            record["bridged"] = cells.matches(marks, r"(?i)^\s*(true|1)").copy()
        if "current" in record:
            _count(source, record, new_step)
        if "current" in record and "counter" not in record:
            if len(pauses := pauses[record["current"][pauses] != 0]):
                counters.set_bridged(record, pauses, 0.0)
                account.note(
                    f"took the pause before {source.table.place(pauses[0])}, and any like it, as rest"
                )
            if voltage is not None:
                counters.check_holes(source.table, record, account)
        for role in ("temperature", "ambient"):
            if (values := _temperature(source, role, time)) is not None:
                record[role] = values
        if (
            "power" in source.found
            and "power" not in record
            and (power := _power(source, record)) is not None
        ):
            record["power"] = power
    source.used("time", source.clock.column, source.clock.unit)
    source.used(source.load_role, source.load.column, source.load.unit)
    for role, read in (("time", source.clock), (source.load_role, source.load)):
        if read.unit is None:
            unit = account.columns[role][1]
            account.note(
                f"'{read.column.heading}' states no unit, and was read as {unit} (see --units, units=)"
            )
    if not np.isfinite(record["time"]).all() or not np.isfinite(record.get("current", load)).all():
        raise DataError(f"{table.name} holds times or currents too large to be measurements.")
    if source.own:
        return _with_own_columns(source, record)
    return pd.DataFrame({name: record[role] for role, name in OWN_NAMES.items() if role in record})
