import pandas as pd
import pytest

from ecmblocks.cli import main


@pytest.fixture
def record(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    steps = ["Rest for 10 s", "Repeat 3 times: Discharge at 1C for 1 min; Rest for 1 min"]
    assert main(["simulate", "ecm", "--protocol", *steps, "--soc0", "0.8", "--out", "run.csv"]) == 0
    return tmp_path / "run.csv"


def test_data_gives_the_starting_soc_and_the_error(record, capsys):
    assert main(["simulate", "ecm", "--data", "run.csv", "--set", "r0.r=0.03"]) == 0
    printed = capsys.readouterr().out
    assert "starts at 0.8000" in printed and "0.15 Ah" in printed
    assert f"{30 * (180 / 371) ** 0.5:.2f} mV RMS, largest 30.0 mV" in printed


def test_options_reach_the_output_and_the_plot(record):
    options = (
        "--drive power --input ambient=5 --initial hysteresis.h=-1 --record rc1.drop --plot a.svg --out a.csv"
    )
    assert main(["simulate", "ecmh-thermal", "--data", "run.csv", *options.split()]) == 0
    data, result = pd.read_csv(record), pd.read_csv("a.csv")
    assert result["temperature_c"][0] == 5 and result["rc1.drop"].max() > 0.01
    assert (result["current_a"] * result["voltage_v"]).tolist() == pytest.approx(
        data["current_a"] * data["voltage_v"]
    )
    assert "<svg" in (record.parent / "a.svg").read_text(encoding="utf-8")


@pytest.mark.parametrize("source", [["--data", "run.csv"], ["--protocol", "Run run.csv"]])
def test_an_input_is_never_overwritten(source, record, capsys):
    before = record.read_bytes()
    assert main(["simulate", "ecm", *source, "--out", "run.csv"]) == 1
    assert "never overwritten" in capsys.readouterr().err and record.read_bytes() == before


def test_a_fault_writes_nothing(record, capsys):
    assert main(["simulate", "ecm", "--protocol", "Rest until 5 V", "--out", "a.csv"]) == 1
    assert "never end" in capsys.readouterr().err and not (record.parent / "a.csv").exists()
