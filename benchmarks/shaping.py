"""Shaped beams, judged by spherical waves that share no code with nfhil."""

import sys
import time
from typing import Any

import numpy as np

import nfhil
from benchmarks.common import scratch

LIGHT_M_S = 299_792_458.0
LAB = {"elements": 256, "frequency_hz": 28e9, "phase_bits": 6}
PAPER = {"elements": 512, "frequency_hz": LIGHT_M_S / 0.005, "phase_bits": 5}
BOX = nfhil.Box(x_m=(-5, 15), z_m=(55, 75))


def _gain_db(array: dict[str, Any], weights: np.ndarray, x_m: np.ndarray, z_m: np.ndarray) -> np.ndarray:
    wavelength_m = LIGHT_M_S / array["frequency_hz"]
    along = (np.arange(len(weights)) - (len(weights) - 1) / 2) * wavelength_m / 2
    distances = np.hypot(x_m[:, None] - along, z_m[:, None])
    waves = np.exp(-2j * np.pi * distances / wavelength_m) * np.hypot(x_m, z_m)[:, None] / distances
    return 20 * np.log10(abs(waves @ weights))


def _gain_at_db(weights: np.ndarray, places: list[tuple[float, float]]) -> np.ndarray:
    angles_deg, ranges_m = np.transpose(places)
    spots = ranges_m * np.exp(1j * np.radians(angles_deg))
    return _gain_db(LAB, weights, spots.imag, spots.real)


def _timed(bench: Any, **targets: Any) -> tuple[np.ndarray, str]:
    start = time.process_time()
    beam = nfhil.design(bench, **targets)
    return beam.weights, f"{time.process_time() - start:.2f} s"


def _read_db(bench: Any, beam: nfhil.Beam | nfhil.Result) -> float:
    with nfhil.open_bench(bench) as session:
        session.set_beam(beam)
        return 10 * np.log10(session.read_power())


def spots() -> None:
    full_db = 10 * np.log10(LAB["elements"])
    weights, seconds = _timed("lab256", cover=[(10, 2)], avoid=[(10, 2.6)])
    focus_db, null_db = _gain_at_db(weights, [(10, 2), (10, 2.6)])
    print(
        f"A null behind a focus: {focus_db - null_db:.0f} dB down, for {full_db - focus_db:.2f} dB; {seconds}"
    )
    places = [(10, 1.5), (10, 4), (-25, 2.5)]
    weights, seconds = _timed("lab256", cover=places)
    short_db = full_db - 10 * np.log10(3) - _gain_at_db(weights, places)
    print(f"Three foci: {short_db.round(2)} dB below a third of the full gain; {seconds}")


def boxes() -> None:
    x_m, z_m = np.random.default_rng(1).uniform(*np.transpose([BOX.x_m, BOX.z_m]), (20_000, 2)).T
    one_chain = {"array": PAPER, "region": {"angle_deg": [-90, 90], "range_m": [20, 100]}}
    for name, bench, method in (
        ("100 chains", "paper", "optimise"),
        ("one chain", one_chain, "optimise"),
        ("100 chains, as published", "paper", "paper"),
    ):
        weights, seconds = _timed(bench, cover=[BOX], method=method)
        low_db, median_db = np.percentile(_gain_db(PAPER, weights, x_m, z_m), [5, 50])
        print(f"The box, {name}: 5th percentile {low_db:.2f} dB, median {median_db:.2f} dB; {seconds}")


def receivers() -> None:
    """Over the virtual wire. The two lie on one line, and every element's phase is unknown."""
    places = (10, 2), (10, 2.6)
    simulation = {"profile": "nfhil-binary", "wire_time": False, "snr_db": 10, "phase_error_deg": 180}
    region = {"angle_deg": [-60, 60], "range_m": [1, 8]}
    benches = [{"array": LAB, "region": region, "simulation": simulation | {"at": at}} for at in places]
    with scratch() as folder:
        a, b = (
            nfhil.train(bench, strategy="adaptive", out=folder / name)
            for name, bench in zip("ab", benches, strict=True)
        )
        start = time.process_time()
        beam = nfhil.design("lab256", cover=[a], avoid=[b])
        seconds = time.process_time() - start
        trained_db, trained_leak_db = (_read_db(bench, a) for bench in benches)
        designed_db, leak_db = (_read_db(bench, beam) for bench in benches)
    print(
        f"Two trained receivers, after {a.measurements} and {b.measurements} readings: "
        f"{designed_db - leak_db:.1f} dB between them, where the trained beam has "
        f"{trained_db - trained_leak_db:.1f} dB, for {trained_db - designed_db:.2f} dB. The readings were "
        f"said to support {beam.targets[1]['supported_db']:.0f} dB; {seconds:.1f} s"
    )


if __name__ == "__main__":
    for part in (spots, boxes, receivers):
        if part.__name__ in (sys.argv[1:] or [part.__name__]):
            part()
