import pickle
import tomllib
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from ecmblocks import Arrhenius, Diagram, EcmError, ModelError, Setting, Table, load, simulate
from ecmblocks.blocks import Block, Function, Input, Parameter, PowerDrive, RCPair, output
from ecmblocks.diagrams.files.loading import built_in_models, from_toml

DATA = pd.DataFrame({"time_s": np.arange(30.0), "current_a": 2.0, "power_w": 7.0, "temperature_c": 10.0})


class Cubic(Block):
    current = Input("A")
    k = Parameter("V/A3", 1e-3)

    @output("V")
    def drop(self):
        return self.k * self.current**3


def everything():
    cell = load("ecmh").with_values(
        {
            "r0.r": Arrhenius(
                Table([[0.03, 0.02], [0.02, 0.1 / 7]], soc=[0, 1], current=[0, 5], outside="extend"), 2e4
            ),
            "rc1.r": Setting(
                Arrhenius(0.01, Table([1e4, 2e4], soc=[0, 1]), reference_temperature=20),
                bounds=(0, np.inf),
                free=False,
            ),
        }
    )
    cell.add('third "pair" <b>', RCPair(r=0.01, c=3000, state="voltage"))
    cell.add("cubic", Cubic())
    cell.add("extra", Function(lambda current, k=0.001: k * np.tanh(current), output="drop", unit="V"))
    outer = Diagram("driven", inputs={"power": "W"})
    outer.add("drive", PowerDrive(cell))
    outer.connect("power", "drive.power")
    outer.output("voltage", "drive.voltage")
    outer.provenance = {"note": "µ", "records": [{"rows": 3}]}
    return outer


def test_saving_and_loading_loses_nothing(tmp_path):
    model = everything()
    model.save(tmp_path / "model.toml")
    for twin in (load(tmp_path / "model.toml"), pickle.loads(pickle.dumps(model))):
        assert twin.parameters() == model.parameters() and twin.provenance == model.provenance
        assert twin.to_toml() == model.to_toml()
        assert simulate(twin, DATA).equals(simulate(model, DATA))


@pytest.mark.parametrize(
    "path", sorted((Path(__file__).parents[1] / "released").glob("*.toml")), ids=lambda path: path.name
)
def test_files_of_every_released_format_open_whole(path):
    """These files are never edited. Each holds the last voltage that it gave on DATA."""
    model = load(path)
    assert tomllib.loads(model.to_toml())["blocks"] == tomllib.loads(path.read_text("utf-8"))["blocks"]
    assert simulate(model, DATA)["voltage_v"].iloc[-1] == pytest.approx(model.provenance["voltage"], abs=1e-9)


@pytest.mark.parametrize("name", built_in_models())
def test_built_in_models_round_trip(name):
    assert from_toml(load(name).to_toml()).parameters() == load(name).parameters()


@pytest.mark.parametrize("encoding", ["utf-8-sig", "utf-16", "utf-16-le", "utf-16-be", "cp1252"])
def test_files_as_windows_saves_them(tmp_path, encoding):
    (tmp_path / "a.toml").write_bytes(
        'name = "25 °C"\r\nextends = "ecm"\r\nblocks.r0.r = 0.05\r\n'.encode(encoding)
    )
    model = load(tmp_path / "a.toml")
    assert (model.name, model["r0.r"]) == ("25 °C", 0.05)


def test_extending_adds_removes_replaces_and_sets(tmp_path):
    base = load("ecmh")
    base.provenance = {"method": "nlp"}
    base.save(tmp_path / "base.toml")
    (tmp_path / "variant.toml").write_text(
        """extends = "base.toml"
        remove = ["hysteresis"]
        blocks.rc3 = { type = "RCPair", tau = 900 }
        blocks.rc2 = { type = "Resistor", r = 0.003 }
        blocks.rc1.tau = 5
        blocks.r0.r = { free = false }"""
    )
    model = load(tmp_path / "variant.toml")
    parameters = model.parameters()
    assert list(model.blocks) == ["counter", "ocv", "r0", "rc1", "rc2", "rc3", "terminal"]
    assert (model["rc1.tau"], model["rc2.r"], model["r0.r"], parameters["r0.r"].free) == (
        5,
        0.003,
        0.02,
        False,
    )
    assert parameters["rc1.tau"].bounds == base.parameters()["rc1.tau"].bounds
    assert "rc3" in model.provenance["changed_since"]


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("format = 2", "'format' is 2.*Upgrade"),
        ("extend = 'ecm'", "'extend' is not known. Did you mean 'extends'"),
        ("extends = 'emch'", "Did you mean 'ecmh'"),
        ("extends = 'bad.toml'", "extends itself"),
        ("extends = 'ecm'\nblocks.r0.r = -1", "blocks.r0: 'r' cannot be negative"),
        ("extends = 'ecm'\nblocks.rc1.tua = 1", "blocks.rc1: .*Did you mean 'tau'"),
        ("extends = 'ecm'\nblocks.rc_1.tau = 1", "blocks.rc_1: .*Did you mean 'rc1'"),
        ("extends = 'ecm'\nblocks.x = {type = 'RCpair', tau = 1}", "Did you mean 'RCPair'"),
        ("extends = 'ecm'\nblocks.r0.r = {soc = [1, 0], values = [1, 2]}", "blocks.r0: r: .*Sort them"),
        ("extends = 'ecm'\nblocks.r0.r = {soc = [0, 1], vaules = [1, 2]}", "Did you mean 'values'"),
        (
            "extends = 'ecm'\nblocks.r0.r = {soc = [0, 1], current = [0, 1], values = [[1, 2], [3, 4]]}",
            "over =",
        ),
        ("extends = 'ecm'\nblocks.r0.r = 0,02", "decimal point"),
        ("extends = 'ecm'\nblocks.f = {type = 'Function', formula = 'open(1)'}", "no function 'open'"),
        ("extends = 'ecm'\nblocks.f = {type = 'os.system'}", "no block type"),
    ],
)
def test_faults_name_the_file_and_the_key(tmp_path, text, message):
    (tmp_path / "bad.toml").write_text(text)
    with pytest.raises(ModelError, match=f"bad.toml: .*{message}"):
        load(tmp_path / "bad.toml")


JUNK = [
    "-1",
    "0",
    "nan",
    "1e400",
    "true",
    '""',
    '"a.b"',
    "[]",
    "[[1]]",
    '["x"]',
    "{}",
    "{ a = 1 }",
    "1979-05-27",
    "[{}]",
]


@settings(max_examples=120)
@given(st.randoms(use_true_random=False))
def test_damaged_files_give_only_the_packages_errors(rng):
    lines = (Path(__file__).parents[1] / "released" / "format1.toml").read_text("utf-8").splitlines()
    at = rng.choice([k for k, line in enumerate(lines) if " = " in line])
    lines[at] = rng.choice(["", *(f"{lines[at].split(' = ')[0]} = {junk}" for junk in JUNK)])
    try:
        model = from_toml("\n".join(lines))
    except EcmError as error:
        assert len(str(error)) > 10
    else:
        assert from_toml(model.to_toml()) == model


def test_a_fitted_model_says_which_blocks_were_edited_in_python():
    cell = load("lg-hg2")
    assert "changed_since" not in cell.provenance
    cell.add("rc3", cell.blocks["rc2"])
    cell.replace("rc1", cell.blocks["rc2"])
    cell.remove("hysteresis")
    assert from_toml(cell.to_toml()).provenance["changed_since"] == ["hysteresis", "rc1", "rc3"]
