"""An antenna's pattern, taken to be the same all round its axis."""

from dataclasses import dataclass

import numpy as np

from nfhil.model.types import Reals

_FLOOR = 1e-3  # of the amplitude: no real antenna has a perfect null


@dataclass(frozen=True)
class Pattern:
    cosines: tuple[float, ...]  # of the angle from the axis, ascending
    amplitudes: tuple[float, ...]

    @classmethod
    def cosine(cls, exponent: float) -> "Pattern":
        """Power falls as the cosine to this exponent."""
        cosines = np.cos(np.radians(np.linspace(90, 0, 181)))
        return cls(tuple(cosines.tolist()), tuple((cosines ** (exponent / 2)).tolist()))

    @classmethod
    def of_cut(cls, angle_deg: Reals, gain_db: Reals) -> "Pattern":
        """From one cut through the axis. Where it has both sides, they are averaged."""
        order, off_axis = np.argsort(angle_deg), np.linspace(90, 0, 181)
        sides = [side for side in (1, -1) if (side * angle_deg > 0).any()]
        levels_db = np.mean(
            [np.interp(side * off_axis, angle_deg[order], gain_db[order]) for side in sides], 0
        )
        amplitudes = 10 ** ((levels_db - levels_db.max()) / 20)
        return cls(tuple(np.cos(np.radians(off_axis)).tolist()), tuple(amplitudes.tolist()))

    def amplitude(self, cosines: Reals) -> Reals:
        return np.maximum(np.interp(cosines, self.cosines, self.amplitudes), _FLOOR).astype(np.float32)
