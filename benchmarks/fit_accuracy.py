"""How well the default fit predicts records that it has not seen. Prints the tables in docs/figures.md.

python benchmarks/fit_accuracy.py [--starts | --write-models]

It needs the data of docs/lab-data.md. `--starts` fits circuits of one to three RC pairs from several typed time
constants instead. `--write-models` only renews the fitted built-in models, and the manual's picture of one.
"""

import argparse
import resource
import subprocess
import sys
import tempfile
import warnings
from pathlib import Path

import lab_cells as lab
import numpy as np

import ecmblocks
from ecmblocks.blocks import RCPair

ROOT = Path(__file__).resolve().parents[1]
HG2_CREDIT = "Data: Kollmeyer, Vidal, Naguib and Skells, McMaster University, doi:10.17632/cp3473x7xv.3."
A123_CREDIT = "Data: Kawakita de Souza, doi:10.17632/p8kf893yv3.1, CC BY 4.0."
STARTS = {1: [(0.5,), (1000,)], 2: [(1, 10), (10, 10), (1000, 20)], 3: [(0.5, 1, 2), (1000, 500, 100)]}


def by_command(case: lab.Case) -> tuple[ecmblocks.Diagram, float]:
    """The model that the command gives, and the CPU seconds of its whole process."""
    with tempfile.TemporaryDirectory() as folder:
        out = Path(folder) / "cell.toml"
        command = [sys.executable, "-m", "ecmblocks", "fit", "ecmh", "--out", str(out), "--data", *case.data]
        command += ["--ocv", *case.ocv] if case.ocv else []
        command += [f"--set={name}={value}" for name, value in case.values.items()]
        before = resource.getrusage(resource.RUSAGE_CHILDREN)
        subprocess.run(command, cwd=lab.DATA, check=True, capture_output=True)
        after = resource.getrusage(resource.RUSAGE_CHILDREN)
        return ecmblocks.load(out), after.ru_utime + after.ru_stime - before.ru_utime - before.ru_stime


def band_scores(model: ecmblocks.Diagram, case: lab.Case) -> np.ndarray:
    """For each check: the share of rows inside 3 sigma in %, and the median sigma over the RMS error."""
    rows = []
    for record in map(lab.read, case.checks):
        run = ecmblocks.simulate(model, record, band=True)
        error, std = (run["voltage_v"] - record["voltage_v"]).dropna(), run["voltage_std_v"]
        rows.append(
            [100 * (error.abs() <= 3 * std[error.index]).mean(), std.median() / np.sqrt(np.mean(error**2))]
        )
    return np.array(rows)


def print_cells() -> None:
    print("| Case | Every row, mV | Above 10 % SOC, mV | Inside 3 sigma, % | Sigma over error | Fit, s |")
    print("|---" * 6 + "|")
    rows = {}
    for name, case in lab.fourteen_cases().items():
        model, seconds = by_command(case)
        rows[name] = every, above = case.errors(model).mean(axis=0)
        inside, ratios = band_scores(model, case).T
        bands = ", ".join(f"{each:.0f}" for each in inside), ", ".join(f"{each:.1f}" for each in ratios)
        print(f"| {name} | {every:.1f} | {above:.1f} | {bands[0]} | {bands[1]} | {seconds:.1f} |", flush=True)
    for label, names in (("the first eight", lab.eight_cells()), ("all fourteen", rows)):
        every, above = lab.geometric_mean([rows[name] for name in names])
        print(f"| **{label}** | **{every:.1f}** | **{above:.1f}** | | | |")


def with_pairs(case: lab.Case, time_constants: tuple[float, ...]) -> ecmblocks.Diagram:
    """`ecmh` with these RC pairs, as a user would type them: with no bounds."""
    model = case.model()
    for name in ("rc1", "rc2"):
        model.remove(name)
    for k, tau in enumerate(time_constants, 1):
        model.add(f"rc{k}", RCPair(tau=tau))
    return model


def print_starts() -> None:
    print(
        "| Case |",
        *(f"{count} RC: least, most |" for count in STARTS),
        "\n" + "|---" * (len(STARTS) + 1) + "|",
    )
    for name, case in (lab.fourteen_cases() | {"HG2": lab.HG2, "A123": lab.A123}).items():
        print(f"| {name} |", end="")
        for starts in STARTS.values():
            models = (case.fit(with_pairs(case, each)) for each in starts)
            errors = [case.errors(model)[:, 0].mean() for model in models]
            print(f" {min(errors):.1f}, {max(errors):.1f} |", end="", flush=True)
        print()


def print_others() -> None:
    print("\n| Fitted on | Checked on | Every row, mV | Mean | Fit, s |\n" + "|---" * 5 + "|")
    charges = []
    for fitted_on, checked_on, case in [
        ("HG2: C/20 and pulse test", "US06, UDDS, LA92", lab.HG2),
        ("HG2: pulse test alone", "the same", lab.HG2_PULSES_ALONE),
        (
            "HG2: C/20 and pulse tests at four temperatures",
            "LA92 at 25, 40, 0, -10 degC",
            lab.HG2_FOUR_TEMPERATURES,
        ),
        ("A123: C/30 and dynamic_50", "dynamic_20, UDDS", lab.A123),
        ("M50, **simulated**: three GITT tests", "WLTP", lab.M50_SIMULATED),
    ]:
        model, seconds = by_command(case)
        errors = case.errors(model)[:, 0]
        listed = ", ".join(f"{each:.1f}" for each in errors)
        print(f"| {fitted_on} | {checked_on} | {listed} | {errors.mean():.1f} | {seconds:.1f} |", flush=True)
        charges += [slow_charge(model, case)] if case in (lab.HG2, lab.A123) else []
    print(
        "\n| Slow charge, replayed | Median, mV | RMS from 10 to 90 % SOC | RMS, every row |\n"
        + "|---" * 4
        + "|"
    )
    for name, figures in zip(("HG2", "A123"), charges, strict=True):
        print(f"| {name} |", *(f"{each:.1f} |" for each in figures))


def slow_charge(model: ecmblocks.Diagram, case: lab.Case) -> list[float]:
    """The errors on the slow charge, from empty, with its current scaled so that it ends at full."""
    record = lab.read(case.ocv[-1])
    charge = record[record["current_a"] < 0]
    moved = -(charge["current_a"] * charge["time_s"].diff()).sum() / 3600
    charge = charge.assign(current_a=charge["current_a"] * model["counter.capacity"] / moved)
    run = ecmblocks.simulate(model, charge, soc0=0, initial={"hysteresis.h": -1})
    error = 1e3 * (run["voltage_v"] - charge["voltage_v"])
    return [
        error.median(),
        *(np.sqrt(np.mean(each**2)) for each in (error[run["soc"].between(0.1, 0.9)], error)),
    ]


def print_thermal() -> None:
    [heating, check] = map(lab.read, lab.a123("heating_pulses", "udds"))
    model = ecmblocks.fit("ecmh-thermal", heating, ocv=lab.A123.sources())
    predicted = ecmblocks.simulate(model, check, soc0=1)["temperature_c"]
    print(
        f"\n`ecmh-thermal` on the A123's heating_pulses: {model['thermal.heat_capacity']:.0f} J/K and "
        f"{model['thermal.resistance']:.2f} K/W, with {model.provenance['records'][0]['rms_error_k']:.2f} K RMS on "
        f"that record and {np.sqrt(np.mean((predicted - check['temperature_c']) ** 2)):.2f} K on udds, which warms "
        f"the cell by {np.ptp(check['temperature_c']):.1f} K."
    )


def write_models() -> None:
    for name, case, description in [
        ("lg-hg2", lab.HG2, f"ecmh fitted to one LG 18650HG2 (3 Ah) at 25 degC. {HG2_CREDIT}"),
        (
            "lg-hg2-temperature",
            lab.HG2_FOUR_TEMPERATURES,
            f"ecmh fitted to one LG 18650HG2 (3 Ah) from -10 to 40 degC. {HG2_CREDIT}",
        ),
        ("a123-lfp", lab.A123, f"ecmh fitted to one A123 26650 LFP cell (2.58 Ah) at 25 degC. {A123_CREDIT}"),
    ]:
        # Users' diagrams and firmware are wired to these models' ports, so `lg-hg2` must gain no input.
        model = case.fit(inputs={"temperature": 25} if name == "lg-hg2" else None)
        model.name, model.description = name, description
        model.save(ROOT / "diagrams" / "files" / "models" / f"{name}.toml")
    shown = [lab.read(name) for name in lab.hg2("25c", "hppc", "la92")]
    ecmblocks.plot_fit("lg-hg2", shown).savefig(ROOT / "docs" / "images" / "fit.png", dpi=80)


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--write-models", action="store_true")
    parser.add_argument("--starts", action="store_true")
    args = parser.parse_args()
    warnings.simplefilter("ignore", ecmblocks.EcmWarning)
    if args.write_models:
        write_models()
    elif args.starts:
        print_starts()
    else:
        print_cells()
        print_others()
        print_thermal()
