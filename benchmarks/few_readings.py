"""Searches and calibrations where readings are scarce. `python -m benchmarks.few_readings [PART ...]`"""

import sys
from dataclasses import replace

import joblib
import numpy as np

import nfhil
from benchmarks.accuracy import SPOT
from benchmarks.common import scratch, variant
from nfhil.bench.load import Bench, load_bench
from nfhil.cli.compare import study_table
from nfhil.sim.lab import noise_source, seeded_channel
from nfhil.strategies.calibration import calibrate
from nfhil.strategies.runner import drive


def far_field() -> None:
    with scratch() as folder:
        array, region = {"elements": 64, "rf_chains": 1}, {"angle_deg": [-90, 90], "range_m": [1e4, 1e4]}
        bench = variant(
            folder, "paper", array=array, region=region, simulation={"snr_db": -5, "fading": False}
        )
        print(study_table(nfhil.compare(bench, strategies=["adaptive"], budget=[16, 32], trials=1000)))


def calibrated_gain(bench: Bench, budget: int, seed: int) -> float:
    """The mean gain of steering to 20 other places; NaN if the calibration was refused."""
    bench = bench.changed(simulation={"phase_error_deg": 180, "gain_error_db": 1, "hardware_seed": seed})
    channel, noise = seeded_channel(bench, seed, SPOT), noise_source(seed)
    try:
        outcome, _ = drive(
            lambda task: calibrate(task, [SPOT], bench.wiring, bench.reach),
            bench.task(seed, budget),
            lambda probes: channel.read(probes.beams.weights, noise),
        )
    except nfhil.SignalError:
        return np.nan
    gains = 10 ** (np.array(outcome.details["gain_db"]) / 20) * np.exp(
        1j * np.radians(outcome.details["phase_deg"])
    )
    array, users = (
        replace(bench.array, element_gains=gains),
        (seeded_channel(bench, user) for user in range(20)),
    )
    return float(
        np.mean(
            [10 ** (-user.loss_db(array.focus(user.position.point).weights[0], array) / 10) for user in users]
        )
    )


def calibration() -> None:
    for bits, per_element in ((2, 4), (2, 5), (2, 8), (6, 8)):
        bench = load_bench("lab64").changed(array={"phase_bits": bits})
        jobs = (joblib.delayed(calibrated_gain)(bench, 64 * per_element, seed) for seed in range(60))
        gains = np.array(joblib.Parallel(-1)(jobs))
        print(
            f"{bits} bits, {per_element}N: gain {np.nanmean(gains):.3f}, worst {np.nanmin(gains):.2f}, "
            f"{np.isnan(gains).sum()} of {len(gains)} refused"
        )


if __name__ == "__main__":
    for part in (far_field, calibration):
        if part.__name__ in (sys.argv[1:] or [part.__name__]):
            part()
