"""How a reading scatters, described on its square root, where the scatter is nearly Gaussian.

A beam whose field is f reads an amplitude of about sqrt(|f|^2 + floor), give or take `spread`. That
covers one raw sample (Rician, with both set by the noise power) and a long average (the same floor,
and hardly any spread) alike.
"""

from dataclasses import dataclass

import numpy as np

from nfhil.model.types import Reals


@dataclass(frozen=True)
class Noise:
    floor: float
    spread: float

    @classmethod
    def of_one_sample(cls, noise_power: float) -> "Noise":
        return cls(0.75 * noise_power, (0.5 * noise_power) ** 0.5)

    def scaled(self, scale: float) -> "Noise":
        """For powers that are `scale` times as large."""
        return Noise(self.floor * scale, self.spread * scale**0.5)

    def moments(self, signal_power: Reals) -> tuple[Reals, Reals]:
        """The mean and variance of the amplitude. With no signal the variance is less than half."""
        total = signal_power + (self.floor + 1e-20)
        return np.sqrt(total), self.spread**2 * (1 - 0.55 * self.floor / total)
