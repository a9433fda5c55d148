"""`ecmblocks estimate`: the state of charge from current and voltage."""

import argparse
from pathlib import Path
from typing import TYPE_CHECKING, Any

from ecmblocks.blocks.errors import EcmError, located, suggest
from ecmblocks.commands._data import add_reader_options, read_data
from ecmblocks.commands._model import add_input_option, add_model_options, assignments, load_model

if TYPE_CHECKING:
    import pandas as pd

    from ecmblocks.blocks.block import Block
    from ecmblocks.blocks.tables import Array

_SIZES = {
    "soc0_std": ("X", "how far off --soc0 may be, as a standard deviation (default: 0.2)"),
    "rested": ("SECONDS", "how long the cell has rested before the first row"),
    "voltage_std": ("V", "the voltage sensor's noise (default: 0.001)"),
    "current_std": ("A", "the current sensor's noise (default: 0.002 C)"),
    "temperature_std": ("K", "the temperature's uncertainty (default: 0.5)"),
}
_LISTS = {
    "spread": ("NAME=STD", "a parameter's standard deviation, as in r0.r=0.002"),
    "tune": ("NAME=VALUE", "any other setting, as in offset_std=0.1 or measurement_noise=1e-4"),
    "process_noise": ("STATE=VARIANCE", "for an EKF: a variance per second, as in counter.z=1e-10"),
}


def add_arguments(parser: argparse.ArgumentParser) -> None:
    parser.add_argument(
        "models",
        nargs="+",
        metavar="MODEL",
        help="this cell's model, then any of other cells, which give the spread",
    )
    parser.add_argument(
        "--data",
        nargs="+",
        required=True,
        metavar="DATA",
        help="a lab file, or the parts of one test in order",
    )
    parser.add_argument(
        "--filter", choices=("robust", "adaptive", "constant"), default="robust", help="(default: robust)"
    )
    parser.add_argument(
        "--soc0",
        type=float,
        metavar="GUESS",
        help="a guess at the starting SOC, 0 to 1 (default: from the first voltage)",
    )
    parser.add_argument("--out", metavar="CSV", help="write the time series here")
    parser.add_argument("--plot", metavar="FILE", help="draw the estimate, as .png, .svg or .pdf")
    for flag, text in (
        ("--track", "parameters to estimate too, such as counter.capacity or r0.r"),
        ("--record", "more wires or states for the output, such as hysteresis.drop"),
    ):
        parser.add_argument(flag, nargs="+", action="extend", default=[], metavar="NAME", help=text)
    parser.add_argument(
        "--timing",
        choices=("cycler", "paper"),
        default="cycler",
        help="a row's current flowed since the previous row (cycler, the default), or flows until the next",
    )
    add_input_option(parser)
    add_model_options(parser)
    tuning = parser.add_argument_group("tuning (by default it follows from the model's fit)")
    for name, (metavar, text) in _SIZES.items():
        tuning.add_argument(_flag(name), type=float, metavar=metavar, help=text)
    for name, (metavar, text) in _LISTS.items():
        tuning.add_argument(_flag(name), action="append", default=[], metavar=metavar, help=text)
    add_reader_options(parser)


def run(args: argparse.Namespace) -> None:
    from ecmblocks.diagrams.files import check_output
    from ecmblocks.studies.columns import measured_voltage
    from ecmblocks.studies.estimation import estimate
    from ecmblocks.studies.estimation.tuning import setting_names
    from ecmblocks.studies.records import write

    for path in filter(None, (args.out, args.plot)):
        check_output(path, [*args.models, *args.blocks, *args.data])
    if args.plot:
        from ecmblocks.studies.estimation.plot import plot_estimate
        from ecmblocks.studies.plots import check_figure_path, save_figure

        check_figure_path(args.plot)
        if args.out and Path(args.out).resolve() == Path(args.plot).resolve():
            raise EcmError("--out and --plot name the same file.")
    lists = {}
    for name in ("input", *_LISTS):
        with located(_flag(name)):
            lists[name] = assignments(getattr(args, name))
    tunable = sorted({*setting_names("robust"), *setting_names("adaptive")})
    for name in lists["tune"].keys() - set(tunable):
        raise EcmError(f"--tune: there is no setting '{name}'. {suggest(name, tunable)}")
    settings: dict[str, Any] = {name: getattr(args, name) for name in _SIZES} | lists["tune"]
    if lists["process_noise"]:
        settings["process_noise"] = lists["process_noise"]
    models, data = [load_model(name, args) for name in args.models], read_data(args.data, args)
    result = estimate(
        models,
        data,
        filter=args.filter,
        soc0=args.soc0,
        track=args.track,
        spread=lists["spread"],
        inputs=lists["input"],
        record=args.record,
        timing=args.timing,
        **settings,
    )
    measured, tracked = measured_voltage(data), list(dict.fromkeys(args.track))
    _summarise(result, measured, models[0], args.filter, tracked)
    if args.out:
        write(result, args.out)
        print(f"wrote {args.out}")
    if args.plot:
        save_figure(plot_estimate(result, measured, tracked), args.plot)
        print(f"wrote {args.plot}")


def _flag(name: str) -> str:
    return "--" + name.replace("_", "-")


def _summarise(
    result: "pd.DataFrame", measured: "Array", model: "Block", kind: str, tracked: list[str]
) -> None:
    import numpy as np

    from ecmblocks.studies.columns import rms

    first, last = result.iloc[0], result.iloc[-1]
    span = last["time_s"] - first["time_s"]
    lines = {
        "filter": kind
        if kind == "robust"
        else f"{kind} EKF, whose standard deviation leaves out slow model error",
        "duration": f"{span:,.1f} s ({span / 3600:.2f} h), {len(result):,} rows",
        "SOC at the start": f"{first['soc']:.4f}, standard deviation {first['soc_std']:.2g}",
        "SOC at the end": f"{last['soc']:.4f}, standard deviation {last['soc_std']:.2g}",
    }
    for name in tracked:
        unit = model.parameters()[name].unit
        value = f"{last[name]:.4g}" + ("" if unit in (None, "1") else f" {unit}")
        lines[name] = f"{value} at the end, standard deviation {last[name + '_std']:.2g}"
    if not np.isnan(measured).all():
        lines["voltage error"] = f"{1000 * rms(result['voltage_v'].to_numpy() - measured):.2f} mV RMS"
    width = max(map(len, lines)) + 2
    for label, text in lines.items():
        print(f"{label:<{width}}{text}")
