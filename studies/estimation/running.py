"""Running a filter on a record."""

from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd

from ecmblocks.solvers.simulator import simulator
from ecmblocks.studies.columns import as_frame, measured_voltage, model_inputs
from ecmblocks.studies.estimation.tuning import Models, as_blocks, kalman_filter
from ecmblocks.studies.records import read
from ecmblocks.studies.simulation import Data, warn_of_alarms, warn_outside_fit
from ecmblocks.studies.starting import checked_soc, infer_soc


def estimate(
    model: Models,
    data: Data,
    *,
    filter: str = "robust",
    soc0: float | None = None,
    inputs: Mapping[str, float] | None = None,
    timing: str = "cycler",
    **settings: Any,
) -> pd.DataFrame:
    """Estimate the SOC on each row of the data."""
    models, frame = as_blocks(model), read(data)
    cell = models[0].equations()
    time, voltage = frame["time_s"].to_numpy(dtype=float), measured_voltage(frame)
    given = model_inputs(cell, frame, inputs)
    steps = np.diff(time)
    interval = float(np.median(steps[steps > 0])) if steps.any() else 1.0
    typical = {name: float(np.mean(values)) for name, values in given.items()}
    block = kalman_filter(models, filter=filter, inputs=typical, **{"interval": interval} | settings)
    soc0 = (
        infer_soc(cell, given, voltage, frame.attrs.get("source", "the data"))
        if soc0 is None
        else checked_soc(soc0)
    )
    equations = block.equations()
    runner, measured = simulator(equations, timing=timing), given | {"voltage": voltage}
    run = runner.replay(time, measured, runner.start(measured, soc0))
    signals = {name: values.copy() for name, values in given.items()} | run.signals
    signals["voltage"] = signals.pop("model_voltage")
    warn_of_alarms(equations, run, time)
    warn_outside_fit(models[0], signals)
    return as_frame(time.copy(), signals)
