"""An array that is far from any model, and a table of it as a lab would measure one.

It shares no code with the simulator.
"""

from pathlib import Path

import numpy as np

from nfhil.model.types import Complexes

ELEMENTS = 32
BENCH = """\
[array]
elements = 32
frequency_hz = 60e9
phase_bits = 2
{manifold}
[region]
angle_deg = [-70, 70]
range_m = [3.0, 3.0]
"""


class RoughArray:
    """Elements lie anywhere on a small board, face different ways, differ by 17 dB, and each has echoes."""

    def __init__(self, seed: int) -> None:
        self._rng = rng = np.random.default_rng(seed)
        self._places = rng.uniform(-1, 1, (2, 4, ELEMENTS)) * np.array([3.0, 1.0])[:, None, None]
        self._places[:, 1:] *= 1.5  # in wavelengths; the first of the four is the element itself
        self._facing = rng.uniform(-1, 1, ELEMENTS)
        strengths = 10 ** (rng.permutation(np.linspace(-17, 0, ELEMENTS)) / 20)
        self._sources = strengths * np.array([[1], [0.5], [0.4], [0.3]]) * self._phasors(4, ELEMENTS)

    def _phasors(self, *shape: int) -> Complexes:
        return np.exp(2j * np.pi * self._rng.random(shape))

    def response(self, angle_deg: float) -> Complexes:
        angle = np.radians(angle_deg)
        waves = np.exp(2j * np.pi * (np.sin(angle) * self._places[0] + np.cos(angle) * self._places[1]))
        return (self._sources * waves).sum(axis=0) * (0.55 + 0.45 * np.cos(angle - self._facing)) ** 2

    def write_table(self, path: Path) -> None:
        """Uneven rows, some behind the array, with noise 17 dB down and any common phase."""
        angles = np.cumsum(self._rng.uniform(0.4, 2.0, 260)) - 155
        rows = np.array([self.response(angle) for angle in angles])
        noise = (
            self._rng.standard_normal((*rows.shape, 2)) @ [1, 1j] * np.sqrt(0.01 * np.mean(abs(rows) ** 2))
        )
        rows = 300 * (rows + noise) * self._phasors(len(rows), 1)
        header = ",".join(["angle_deg", *(f"{part}{n:02}" for n in range(ELEMENTS) for part in ("re", "im"))])
        np.savetxt(
            path, np.column_stack([angles, rows.view(float)]), delimiter=",", header=header, comments=""
        )

    def write_bench(self, folder: Path, *, with_manifold: bool = True) -> Path:
        path = folder / ("measured.toml" if with_manifold else "line.toml")
        if with_manifold:
            self.write_table(folder / "measured.csv")
        path.write_text(BENCH.format(manifold='manifold = "measured.csv"\n' * with_manifold))
        return path
