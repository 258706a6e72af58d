"""The near-field rainbow baseline (Cui, Dai et al., IEEE Trans. Wireless Commun. 22(6), 2023).

True time delays fan the subcarriers over all angles, so one wideband pilot reads a whole ring. No
phase-shifter board can play it: it exists for studies only.
"""

import math
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from nfhil.errors import InputError
from nfhil.model.geometry import LIGHT_M_S, Geometry
from nfhil.model.grid import Region
from nfhil.model.types import Reals


@dataclass(frozen=True)
class Rainbow:
    geometry: Geometry
    region: Region
    pilots: int
    bandwidth_hz: float
    subcarriers: int
    delay_limit_s: float | None = None  # the longest delay that the hardware can make

    def __post_init__(self) -> None:
        if self.geometry.rows > 1 or self.geometry.is_surface or not self.geometry.is_ideal_grid:
            raise InputError(
                "'time-delay' is defined for an ideal linear array with no feed.", "Leave it out."
            )
        if self.bandwidth_hz >= self.carrier_hz:
            raise InputError("The bandwidth is not below the carrier frequency.", "Give it in Hz: 100e6.")

    @property
    def carrier_hz(self) -> float:
        return LIGHT_M_S / self.geometry.wavelength_m

    @cached_property
    def frequencies_hz(self) -> Reals:
        return self.carrier_hz + self.bandwidth_hz * np.linspace(-0.5, 0.5, self.subcarriers)

    @cached_property
    def _lobe_spacing(self) -> float:
        """The distance between grating lobes in the sine of the angle: 2 at half a wavelength."""
        return self.geometry.wavelength_m / self.geometry.spacing_m[1]

    @cached_property
    def _centre(self) -> float:
        return float(self.region.low[0] + self.region.high[0]) / 2

    @cached_property
    def _order(self) -> int:
        """Which grating lobe sweeps the sector. A delay limit lowers it, and so narrows the sweep."""
        half_width = float(self.region.high[0]) - self._centre
        order = math.ceil(2 * self.frequencies_hz[-1] * half_width / self.bandwidth_hz / self._lobe_spacing)
        if self.delay_limit_s is None:
            return order
        reach = self.delay_limit_s * LIGHT_M_S / float(np.ptp(self.geometry.xyz_m[0]))
        return max(0, min(order, math.floor((reach - abs(self._centre)) / self._lobe_spacing)))

    @property
    def _curvatures(self) -> Reals:
        return np.arange(self.pilots) / self.pilots / (2 * self.region.range_m[0])

    @property
    def delays_s(self) -> Reals:
        """Each pilot's delay at each element, shape (pilots, N)."""
        x = self.geometry.xyz_m[0]
        slope = self._centre - self._lobe_spacing * self._order
        return (x * slope - x**2 * self._curvatures[:, None]) / LIGHT_M_S

    def locate(self, powers: Reals) -> Reals:
        """The point (3,) that the strongest of the powers (pilots, subcarriers) looks at."""
        pilot, subcarrier = np.unravel_index(powers.argmax(), powers.shape)
        swing = self._lobe_spacing * self._order * (self.carrier_hz / self.frequencies_hz[subcarrier] - 1)
        sine, half = self._centre + swing, self._lobe_spacing / 2
        if abs(sine) > 1:
            sine = np.clip((sine + half) % self._lobe_spacing - half, -1, 1)
        inverse_range = 2 * self._curvatures[pilot] / max(1 - sine**2, 1e-6)
        return np.array([sine, 0, min(inverse_range, self.region.high[2])])
