"""Damaged files give a record that keeps the contract, or a DataError. Set ECMBLOCKS_FUZZ for more cases."""

import gzip
import io
import os
import random
import zipfile

import numpy as np
import pytest
from scipy.io import savemat

from ecmblocks.blocks.errors import DataError
from ecmblocks.studies.records import read

CASES = int(os.environ.get("ECMBLOCKS_FUZZ", "40"))
KINDS = ["text", "short", "commas", "step time", "dates", "spaces", "nested", "own"]
KINDS += ["gzip", "workbook", "sheet", "matlab", "parquet"]
PIECES = [
    *b'\n \r \0 , ; \t " . - : / e 0 1e400 1e308 -1e308 nan inf \xff \xc3 # ( ) [ d PM'.split(b" "),
    *b"99999999999999999999 1:2:3 31/02/2024 0000-00-00 time_s current_a voltage_v Step mA Ah".split(),
    b" ",
]


def damage(raw, rng):
    raw = bytearray(raw)
    for _ in range(rng.choice([1, 1, 2, 5, 20])):
        at = rng.randrange(rng.choice([len(raw), min(len(raw), 200)]) + 1)
        span = rng.choice([0, 1, 1, 5, 60, len(raw)])
        other = rng.randrange(len(raw) + 1)
        new = rng.choice([b"", rng.choice(PIECES), rng.randbytes(min(span, 4)), raw[other : other + 80]])
        raw[at : at + span] = new
    if rng.random() < 0.2:
        raw = raw.replace(rng.choice([b",", b".", b"0", b"\n", b"2.4", b":", b"30"]), rng.choice(PIECES))
    return bytes(raw)


def damage_inside(raw, rng):
    packed = io.BytesIO()
    with zipfile.ZipFile(io.BytesIO(raw)) as old, zipfile.ZipFile(packed, "w") as new:
        for name in old.namelist():
            new.writestr(name, damage(old.read(name), rng) if "sheet1" in name else old.read(name))
    return packed.getvalue()


@pytest.fixture(scope="module")
def originals(truth, table):
    full = table.assign(
        **{"Date Time": truth.date.dt.strftime("%m/%d/%Y %I:%M:%S %p"), "Step": truth.step, "Temp": 25.5},
        **{"State": np.array(list("RDC"))[np.sign(truth.current_a).astype(int)], "Capacity": truth.step_ah},
    )
    clocked = full.drop(columns="Time (s)").assign(**{"Step Time": [f"0:0:{s}" for s in truth.step_s]})
    paired = table.assign(chgAh=truth.in_ah, disAh=truth.out_ah, Power=1.0)
    workbook, matlab = io.BytesIO(), io.BytesIO()
    full.to_excel(workbook, index=False)
    savemat(matlab, {"data": {name[:7].strip(" ("): column.to_numpy() for name, column in paired.items()}})
    return {
        "text": full.to_csv(index=False).encode(),
        "short": full[4:8].to_csv(index=False).encode(),
        "commas": b"Cell;1\n\n" + paired.to_csv(index=False, sep=";", decimal=",").encode(),
        "step time": clocked.to_csv(index=False, sep="\t").encode(),
        "dates": full.drop(columns="Time (s)").to_csv(index=False).encode("utf-8-sig"),
        "spaces": table.to_string(index=False).encode(),
        "nested": b"Cycle,Ah\n,Step,Type\n"
        + b"".join(b",," + x for x in io.BytesIO(clocked.to_csv().encode())),
        "own": truth.to_csv(index=False).encode(),
        "gzip": gzip.compress(full.to_csv().encode(), mtime=0),
        "workbook": workbook.getvalue(),
        "sheet": workbook.getvalue(),
        "matlab": matlab.getvalue(),
        "parquet": full.to_parquet(),
    }


@pytest.mark.filterwarnings("ignore::ecmblocks.blocks.errors.EcmWarning")
@pytest.mark.parametrize("kind", KINDS)
def test_damage(kind, originals, saved):
    assert len(read(saved(originals[kind]))) in (4, 62)
    for seed in range(CASES):
        content = (damage_inside if kind == "sheet" else damage)(originals[kind], random.Random(seed))
        try:
            frame = read(saved(content))
        except DataError:
            continue
        load = frame["current_a" if "current_a" in frame else "power_w"]
        assert len(frame) and np.isfinite(load).all() and np.isfinite(frame.time_s).all(), seed
        assert frame.time_s.is_monotonic_increasing, seed
