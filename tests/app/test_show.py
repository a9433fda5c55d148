import io

import pandas as pd
import pytest

import ecmblocks
from ecmblocks.cli import main

STARTS = {
    ".svg": (b"<svg", b"<?xml"),
    ".png": b"\x89PNG",
    ".pdf": b"%PDF",
    ".html": b"<!DOCTYPE",
    ".txt": b"rint",
}


def test_it_prints_the_equations_with_a_changed_parameter(capsys):
    assert main(["show", "ecm", "--set", "rc1.tau=4.25"]) == 0
    printed = capsys.readouterr().out
    assert "4.25" in printed and "d voltage / d rc1.branch_current = -rc1.r" in printed


@pytest.mark.parametrize(
    ("suffix", "view"),
    [
        *((suffix, None) for suffix in STARTS),
        (".svg", "schematic"),
        (".png", "shares"),
        (".svg", "impedance"),
    ],
)
def test_it_writes_each_kind_of_file(tmp_path, suffix, view):
    path = tmp_path / f"cell{suffix}"
    assert main(["show", "rint", "--out", str(path), *(["--view", view] if view else [])]) == 0
    assert path.read_bytes().startswith(STARTS[suffix])
    assert list(tmp_path.iterdir()) == [path]


def test_the_impedance_prints_as_a_table(capsys):
    assert main(["show", "ecm", "--view", "impedance", "--soc0", "0.25"]) == 0
    table = pd.read_csv(io.StringIO(capsys.readouterr().out))
    assert table.real_ohm.iloc[[0, -1]].tolist() == pytest.approx([0.035, 0.02], rel=1e-3)


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        (["ecm", "--out", "cell.jpg"], "End the name with .svg"),
        (["ecm", "--view", "page", "--out", "cell.svg"], "End the name with .html"),
        (["ecm", "--view", "schematic"], "needs a file"),
        (["ecm", "--data", "run.csv"], "--data is for --view shares"),
        (["ecm", "--soc0", "0.5"], "are for --view"),
        (["ecm", "--depth", "-1"], "0 or more"),
        (["emc"], "Did you mean"),
    ],
)
def test_refusals_write_nothing(tmp_path, monkeypatch, capsys, arguments, message):
    monkeypatch.chdir(tmp_path)
    assert main(["show", *arguments]) == 1
    assert message in capsys.readouterr().err and not list(tmp_path.iterdir())


def test_each_view_has_one_rich_form_for_jupyter():
    views = {
        view: ecmblocks.show("rint", view) for view in (None, "diagram", "schematic", "equations", "page")
    }
    forms = {view: [each._repr_svg_(), each._repr_html_()] for view, each in views.items()}
    assert [pair.index(None) for pair in forms.values()] == [0, 1, 1, 0, 0]
    assert "<svg" in forms[None][1] and "<math" in forms[None][1] and "<svg" not in forms["equations"][1]
    assert "<iframe" in forms["page"][1] and "<script" not in forms["page"][1]
    with pytest.raises(ecmblocks.EcmError, match="Did you mean 'schematic'"):
        ecmblocks.show("rint", "schematics")
