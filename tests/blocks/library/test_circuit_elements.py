import numpy as np
import pandas as pd
import pytest
from scipy.special import erfc

from ecmblocks import ModelError, Series, Table, fit, load, simulate
from ecmblocks.blocks import (
    OCV,
    AsymmetricResistor,
    ButlerVolmer,
    CoulombCounter,
    InstantHysteresis,
    SelfDischarge,
    Warburg,
)


def drop(block, currents, time=None, **options):
    time = np.arange(float(len(currents))) if time is None else time
    cell = Series(ocv=OCV(voltage=4), element=block)
    return 4 - simulate(cell, pd.DataFrame({"time_s": time, "current_a": currents}), **options)["voltage_v"]


@pytest.mark.parametrize("timing", ["cycler", "paper"])
def test_instant_hysteresis_keeps_the_last_direction_through_rests_and_noise(timing):
    found = drop(
        InstantHysteresis(m=0.003), [0, 2, 0, -0.004, -0.004, -0.01, 0.004, 0], soc0=0.5, timing=timing
    )
    np.testing.assert_allclose(found, 0.003 * np.array([0, 1, 1, 1, 1, -1, -1, -1]), atol=1e-12)


def test_instant_hysteresis_starts_as_after_a_charge_when_full():
    assert drop(InstantHysteresis(m=0.003), [0.0, 0.0])[0] == pytest.approx(-0.003)


def test_asymmetric_resistor():
    found = drop(AsymmetricResistor(r_discharge=0.02, r_charge=0.05), [3.0, 0, -2])
    np.testing.assert_allclose(found, [0.06, 0, -0.1], atol=1e-12)


def test_butler_volmer_gives_the_overpotential_that_drives_the_current():
    currents, thermal = np.array([-50, -1, 0, 0.01, 3, 200]), 8.314462618 * 298.15 / 96485.332
    overpotential = drop(ButlerVolmer(r=0.01), currents)
    half = overpotential / (2 * thermal)
    np.testing.assert_allclose(thermal / 0.01 * (np.exp(half) - np.exp(-half)), currents, rtol=1e-4)


@pytest.mark.parametrize(("terms", "earliest", "tolerance"), [(5, 0.005, 2.5e-3), (30, 1e-4, 4e-4)])
def test_warburg_follows_the_solution_of_the_diffusion_equation(terms, earliest, tolerance):
    t = np.geomspace(earliest, 6, 60)
    # By the method of images, which shares nothing with the block's series of modes.
    n = np.arange(1, 60)[:, None]
    images = (-1.0) ** n * (np.exp(-(n**2) / t) / np.sqrt(np.pi) - n / np.sqrt(t) * erfc(n / np.sqrt(t)))
    exact = 2 * np.sqrt(t) * (1 / np.sqrt(np.pi) + 2 * images.sum(axis=0))
    found = drop(Warburg(r=0.02, tau=500, terms=terms), np.full(61, 2.0), np.r_[0, 500 * t])[1:]
    np.testing.assert_allclose(found / 0.04, exact, atol=tolerance)


@pytest.mark.parametrize("terms", [0, 51, 2.0, "5", True])
def test_warburg_refuses_a_wrong_number_of_terms(terms):
    with pytest.raises(ModelError, match="'terms'"):
        Warburg(terms=terms)


def test_self_discharge_empties_a_linear_cell_exponentially():
    cell = Series(
        counter=CoulombCounter(capacity=2),
        ocv=OCV(voltage=Table([3, 4], soc=[0, 1])),
        leak=SelfDischarge(r=5000),
    )
    with pytest.raises(ModelError, match="'leak' has no part"):
        cell.check()
    cell.connect("leak.total", "counter.current")
    run = simulate(cell, protocol="Rest for 100 days (10 minute period)")
    np.testing.assert_allclose(run["voltage_v"], 4 * np.exp(-run["time_s"] / (5000 * 2 * 3600)), rtol=1e-5)


@pytest.mark.parametrize("kind", ["AsymmetricResistor", "ButlerVolmer", "InstantHysteresis", "Warburg"])
def test_each_goes_into_a_model_file_in_one_line_and_saves(kind, tmp_path):
    (tmp_path / "a.toml").write_text(f'extends = "ecm"\nblocks.extra.type = "{kind}"')
    load(tmp_path / "a.toml").save(tmp_path / "b.toml")
    plain, richer = (
        simulate(model, protocol="Discharge at 1C for 1 min") for model in ("ecm", tmp_path / "b.toml")
    )
    assert (richer["voltage_v"] < plain["voltage_v"] - 0.001)[1:].all()


@pytest.mark.filterwarnings("ignore::ecmblocks.EcmWarning")
@pytest.mark.parametrize(
    ("name", "kind", "truth"),
    [
        ("r0", AsymmetricResistor, {"r_discharge": 0.02, "r_charge": 0.03}),
        ("extra", ButlerVolmer, {"r": 0.012}),
        ("extra", InstantHysteresis, {"m": 0.005}),
        ("extra", Warburg, {"r": 0.015, "tau": 500}),
    ],
)
def test_a_fit_finds_each_ones_parameters_from_its_defaults(name, kind, truth):
    start = load("rint")
    (start.replace if name in start.blocks else start.add)(name, kind())
    truth = {f"{name}.{key}": value for key, value in truth.items()}
    pulses = "Discharge at 3C for 1 min; Rest for 5 min; Charge at C/2 for 1 min; Discharge at 1C for 3 min"
    data = simulate(start.with_values(truth), protocol=f"Repeat 4 times: {pulses}", period=5)
    fitted = fit(start, data=[data], soc0=1.0, guard=False)
    for address, value in truth.items():
        found = fitted[address]
        assert (found(soc=0.8) if isinstance(found, Table) else found) == pytest.approx(value, rel=0.01)
