import pytest

import ecmblocks

HEAD = 'kind = "estimators"\nmodel = "truth.toml"\n'
CELL = '[cells.a]\nvalidation = "a-drive.csv"\n'


def test_each_fault_does_to_a_coulomb_counter_what_it_must(study, tmp_path):
    tables = ecmblocks.run_study(study(HEAD + CELL, cells=""), out=tmp_path / "out", jobs=1)
    final = tables["soc_errors"].set_index(["estimator", "case"])["final_error_pct"]
    hours, used = 9610 / 3600, 60 * 150 / 3600 / 3
    expected = {
        "no fault": 0,
        "wrong start": 20,
        "sensor offset": -100 * 0.05 * hours / 3,
        "wrong capacity": 100 * used * (1 - 1 / 1.05),
    }
    assert final["coulomb"].to_dict() == pytest.approx(expected, abs=1e-6)
    for case in list(expected)[1:]:
        assert abs(final["robust", case]) < abs(expected[case]) / 2
    assert "wrong capacity" in (tmp_path / "out/report.html").read_text(encoding="utf-8")


def test_a_case_that_cannot_be_staged_fails_alone(study):
    cases = 'estimators = ["coulomb"]\n[cases]\nlow = { soc_error = -0.1 }\nhigh = { soc_error = 0.1 }\n'
    with pytest.raises(ecmblocks.EcmError, match=r"high: .*cannot be off by \+0.1") as caught:
        ecmblocks.run_study(study(HEAD + cases + CELL, cells=""), jobs=1)
    assert list(caught.value.tables["summary"]["case"]) == ["low"]
