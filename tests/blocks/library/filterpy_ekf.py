"""The adaptive EKF of a 2RC cell with hysteresis, written out by hand on filterpy.

It shares no equation with the package. The tests compare results with it, and a benchmark speed.
"""

import numpy as np
from filterpy.kalman import ExtendedKalmanFilter

from ecmblocks import Table, load

SOC = np.linspace(0, 1, 11)
TABLES = {
    "ocv.voltage": 3.2 + 0.7 * SOC + 0.3 * SOC**3,
    "hysteresis.m": 0.03 - 0.02 * SOC,
    "r0.r": 0.02 + 0.02 * (1 - SOC) ** 2,
    "rc1.r": 0.005 + 0.004 * (1 - SOC) ** 2,
    "rc2.r": 0.012 - 0.004 * SOC,
    "rc1.tau": 2 + 2 * SOC,
    "rc2.tau": 80 - 30 * SOC**2,
}
CAPACITY, GAMMA = 3.0, 50.0
SPREAD = 0.03  # of every parameter, as a fraction
CURRENT_STD, VOLTAGE_STD = 0.01, 0.002
START_VARIANCES = {
    "rc1.branch_current": 0.1,
    "rc2.branch_current": 0.2,
    "hysteresis.h": 0.05,
    "counter.z": 0.01,
}


def package_filter():
    """The same filter as a block."""
    from ecmblocks.blocks import EKF

    values = {address: Table(numbers, soc=SOC) for address, numbers in TABLES.items()}
    spread = {address: Table(SPREAD * numbers, soc=SOC) for address, numbers in TABLES.items()}
    return EKF(
        load("ecmh").with_values(values | {"counter.capacity": CAPACITY, "hysteresis.gamma": GAMMA}),
        spread=spread | {"counter.capacity": SPREAD * CAPACITY, "hysteresis.gamma": SPREAD * GAMMA},
        current_std=CURRENT_STD,
        voltage_std=VOLTAGE_STD,
        initial_covariance=START_VARIANCES,
    )


def _look_up(address, z):
    k = min(int(z * 10), 9)
    slope = (TABLES[address][k + 1] - TABLES[address][k]) * 10
    return TABLES[address][k] + slope * (z - SOC[k]), slope


def _predict(ekf, i, dt, process_noise):
    x = ekf.x[:, 0]
    moved, transition, by_current, noise = x.copy(), np.eye(4), np.zeros(4), np.zeros((4, 4))
    for k, address in enumerate(("rc1.tau", "rc2.tau")):
        tau, slope = _look_up(address, x[3])
        a = np.exp(-dt / tau)
        by_tau = (x[k] - i) * a * dt / tau**2
        moved[k], by_current[k] = a * x[k] + (1 - a) * i, 1 - a
        transition[k, k], transition[k, 3] = a, by_tau * slope
        noise[k, k] = (by_tau * SPREAD * tau) ** 2
    per_amp = dt / (3600 * CAPACITY)
    b = transition[2, 2] = np.exp(-abs(i) * GAMMA * per_amp)
    by_exponent = -b * (x[2] + np.sign(i))
    moved[2:] = b * x[2] + (b - 1) * np.sign(i), x[3] - i * per_amp
    by_current[2:] = by_exponent * GAMMA * per_amp * np.sign(i), -per_amp
    by_gamma = np.array([0, 0, by_exponent * abs(i) * GAMMA * per_amp, 0]) * SPREAD
    by_capacity = np.array([0, 0, -by_exponent * abs(i) * GAMMA * per_amp, i * per_amp]) * SPREAD
    noise += sum(np.outer(column, column) for column in (by_gamma, by_capacity, by_current * CURRENT_STD))
    ekf.F, ekf.Q = transition, noise if process_noise is None else process_noise * dt
    ekf.predict()
    ekf.x = moved[:, None]


def _correct(ekf, i, voltage, measurement_noise):
    i1, i2, h, z = ekf.x[:, 0]
    values, slopes = np.array([_look_up(address, z) for address in list(TABLES)[:5]]).T
    weights = np.array([1, h, -i, -i1, -i2])
    _, m, r0, r1, r2 = values
    adaptive = np.sum((SPREAD * values * weights) ** 2) + (r0 * CURRENT_STD) ** 2 + VOLTAGE_STD**2
    ekf.update(
        None if np.isnan(voltage) else voltage,
        lambda x: np.array([[-r1, -r2, m, slopes @ weights]]),
        lambda x: np.array([[values @ weights]]),
        R=measurement_noise or adaptive,
    )
    ekf.x[2:, 0] = np.clip(ekf.x[2:, 0], [-1, 0], 1)


def run(time, current, voltage, soc0, timing="cycler", process_noise=None, measurement_noise=None):
    """The SOC and its standard deviation on each row."""
    ekf = ExtendedKalmanFilter(4, 1)
    ekf.x, ekf.P = np.array([[0], [0], [0], [soc0]], dtype=float), np.diag(list(START_VARIANCES.values()))
    results = np.empty((2, len(time)))
    for k in range(len(time)):
        if k:
            _predict(ekf, current[k if timing == "cycler" else k - 1], time[k] - time[k - 1], process_noise)
        _correct(ekf, current[k], voltage[k], measurement_noise)
        results[:, k] = ekf.x[3, 0], np.sqrt(ekf.P[3, 3])
    return results
