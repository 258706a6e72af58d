"""`nfhil.fit` on random beams of a 6 x 6 array with element errors, beside a plain fit of one plane wave."""

import sys

import numpy as np

import nfhil
from benchmarks.common import scratch
from nfhil.model.types import Complexes, Reals

BENCH = {
    "array": {"elements": [6, 6], "frequency_hz": 60e9, "phase_bits": 2},
    "region": {"angle_deg": [-60, 60], "elevation_deg": [-30, 30], "range_m": [5, 5]},
}
SNR_DB = 20  # of a random beam


def plane_waves(azimuth_deg: Reals, elevation_deg: Reals) -> Complexes:
    row, column = np.divmod(np.arange(36), 6)
    azimuth, elevation = np.radians(azimuth_deg)[..., None], np.radians(elevation_deg)[..., None]
    return np.exp(1j * np.pi * (column * np.sin(azimuth) * np.cos(elevation) - row * np.sin(elevation)))


GRID = plane_waves(*np.meshgrid(np.arange(-60, 60.1, 0.5), np.arange(-30, 30.1, 0.5))).reshape(-1, 36)


def two_bit_beam(channel: Complexes) -> Complexes:
    beams = 1j ** np.round(-np.angle(channel) / (np.pi / 2) + np.arange(16)[:, None] / 16) / 6
    return beams[abs(beams @ channel).argmax()]


def plain_fit(weights: Complexes, powers: Reals) -> Complexes:
    """The beam for the plane wave that best fits the amplitudes, with a free scale."""
    amplitudes = abs(GRID @ weights.T)
    return two_bit_beam(GRID[(amplitudes @ np.sqrt(powers) / np.linalg.norm(amplitudes, axis=1)).argmax()])


def trial(seed: int, readings: int, error_deg: float, out: object) -> tuple[float, float, bool]:
    """The plain fit's share of the best beam's power, nfhil's, and whether that warned."""
    rng = np.random.default_rng(seed)
    channel = plane_waves(*rng.uniform([-55, -25], [55, 25])) * np.exp(
        1j * np.radians(rng.normal(0, error_deg, 36))
    )
    weights = 1j ** rng.integers(0, 4, (readings, 36)) / 6
    noise = rng.standard_normal((readings, 2)) @ [1, 1j] * 10 ** (-SNR_DB / 20) / np.sqrt(2)
    powers = abs(weights @ channel + noise) ** 2
    result = nfhil.fit(BENCH, weights=weights, powers=powers, out=out)
    plain, fitted, best = (
        abs(np.array([plain_fit(weights, powers), result.weights, two_bit_beam(channel)]) @ channel) ** 2
    )
    return plain / best, fitted / best, bool(result.warnings)


def main(users: int) -> None:
    print("| Readings | Element error | Plain fit | `fit` | Warned | Silent, over 3 dB |")
    for readings, error_deg in ((16, 30), (36, 0), (36, 30), (72, 30), (144, 30), (216, 180)):
        with scratch() as folder:
            scores = [trial(user, readings, error_deg, folder / str(user)) for user in range(users)]
        plain, fitted, warned = np.array(scores).T
        print(
            f"| {readings} | {error_deg} | {plain.mean():.3f} | {fitted.mean():.3f} | {warned.sum():.0f} "
            f"| {((fitted < 0.5) & (warned == 0)).sum()} |",
            flush=True,
        )


if __name__ == "__main__":
    main(int(sys.argv[1]) if sys.argv[1:] else 100)
