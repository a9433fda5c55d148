import warnings

import numpy as np
import pandas as pd
import pytest

from ecmblocks.blocks.errors import EcmWarning


@pytest.fixture(autouse=True)
def unexpected_warnings_fail(request):
    with warnings.catch_warnings():
        if not request.node.get_closest_marker("filterwarnings"):
            warnings.simplefilter("error", EcmWarning)
        warnings.simplefilter("error", RuntimeWarning)
        yield


@pytest.fixture(scope="session")
def truth():
    """A made-up test, rounded as a cycler rounds: rest, discharge, rest, charge, rest, in rows 30 s apart."""
    step = np.repeat([1, 2, 3, 4, 5], [6, 30, 8, 12, 6])
    current = np.array([0, 0, 2.4, 0, -1.2, 0])[step]
    time = 30.0 * np.arange(len(step))
    net = np.cumsum(current * 30 / 3600)
    frame = pd.DataFrame(
        {
            "time_s": time,
            "current_a": current,
            "voltage_v": (4.15 - 0.31 * net - 0.03 * current).round(4),
            "temperature_c": (25 + net).round(2),
            "discharged_ah": net.round(6),
            "step": step,
        }
    )
    frame["step_s"] = 30.0 * (frame.groupby("step").cumcount() + (step > 1))
    frame["step_ah"] = (np.abs(current) * frame["step_s"] / 3600).round(6)
    frame["out_ah"] = np.cumsum(np.maximum(current, 0) / 120).round(6)
    frame["in_ah"] = np.cumsum(np.maximum(-current, 0) / 120).round(6)
    frame["date"] = pd.Timestamp("2024-03-04 23:50:00") + pd.to_timedelta(time, unit="s")
    return frame


@pytest.fixture(scope="session")
def table(truth):
    """The same test as a lab might tabulate it, with discharge negative."""
    columns = {"Time (s)": truth.time_s, "Current (A)": 0 - truth.current_a, "Voltage (V)": truth.voltage_v}
    return pd.DataFrame(columns)


@pytest.fixture(scope="session")
def agrees(truth):
    def check(frame, *more):
        for name in ("time_s", "current_a", "voltage_v", *more):
            assert frame[name].dtype == np.float64
            np.testing.assert_allclose(frame[name], truth[name], atol=2e-6, err_msg=name)
        assert "bridged" not in frame

    return check


@pytest.fixture
def saved(tmp_path):
    def save(content, name="test.csv"):
        if isinstance(content, pd.DataFrame):
            content = content.to_csv(index=False, lineterminator="\n")
        (tmp_path / name).write_bytes(content.encode() if isinstance(content, str) else content)
        return tmp_path / name

    return save
