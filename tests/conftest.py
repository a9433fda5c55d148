import os
import shutil
import signal
from pathlib import Path

import pytest
from hypothesis import settings

os.environ["PYBAMM_DISABLE_TELEMETRY"] = "true"
os.environ["MPLBACKEND"] = "Agg"
# A script's background job starts with SIGINT ignored, and so would the processes that tests start and interrupt.
signal.signal(signal.SIGINT, signal.default_int_handler)

settings.register_profile("seeded", derandomize=True, deadline=None, max_examples=40, database=None)
settings.load_profile("seeded")


class _LabData:
    """`lab_data / name` is a path, or skips the test, so that someone with a part of the data can use that part."""

    def __init__(self, folder):
        self.folder = folder

    def __truediv__(self, name):
        if not (self.folder / name).exists():
            pytest.skip(f"the lab data has no {name}: see docs/lab-data.md")
        return self.folder / name


# Resolved now, since tests change the working folder.
_GIVEN = os.environ.get("ECMBLOCKS_LAB_DATA")
_LAB_DATA = Path(_GIVEN or Path(__file__).resolve().parents[2] / "shared" / "data").resolve()

QUIET = (
    "--disable-gpu --disable-quic --no-first-run --disable-background-networking --disable-component-update"
)


@pytest.fixture(scope="session")
def lab_data():
    """The folder of lab data, which is not part of the project."""
    if not _LAB_DATA.is_dir():
        if _GIVEN:
            pytest.fail(f"ECMBLOCKS_LAB_DATA is {_GIVEN}, which is not a folder", pytrace=False)
        pytest.skip("there is no lab data: set ECMBLOCKS_LAB_DATA, as docs/lab-data.md describes")
    return _LabData(_LAB_DATA)


@pytest.fixture(scope="module")
def browser():
    playwright = pytest.importorskip("playwright.sync_api")
    if not (chromium := shutil.which("chromium") or shutil.which("chromium-browser")):
        pytest.skip("there is no chromium on PATH")
    with playwright.sync_playwright() as driver:
        yield driver.chromium.launch(executable_path=chromium, args=[*QUIET.split(), "--disable-sync"])
