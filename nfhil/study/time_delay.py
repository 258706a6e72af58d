"""The near-field rainbow baseline (Cui, Dai et al., IEEE Trans. Wireless Commun. 22(6), 2023).

True time delays fan the subcarriers over all angles, so one wideband pilot reads a whole ring. No
phase-shifter board can play it: it exists for studies only, with a wideband channel of its own.
"""

import math
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from nfhil import limits
from nfhil.bench.load import Bench
from nfhil.codebook.cache import memory
from nfhil.errors import InputError
from nfhil.model.geometry import LIGHT_M_S, Geometry
from nfhil.model.grid import Region
from nfhil.model.types import Complexes, Reals
from nfhil.sim.channel import Channel, complex_noise
from nfhil.strategies.exhaustive import grid_shape
from nfhil.study.settings import Study

_UNMODELLED = {
    "pattern_ripple_db",
    "coupling_db",
    "position_error_m",
    "feed_taper_db",
    "bypass_db",
    "manifold",
}


@dataclass(frozen=True)
class Rainbow:
    geometry: Geometry
    region: Region
    pilots: int
    bandwidth_hz: float
    subcarriers: int
    delay_limit_s: float | None = None  # the longest delay that the hardware can make

    def __post_init__(self) -> None:
        if not self.geometry.is_uniform_line:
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


def rainbow_for(bench: Bench, study: Study, bandwidth_hz: float, budget: int | None) -> Rainbow:
    """One pilot for each of the polar grid's rings, or as many as the budget allows."""
    flaws = bench.settings.simulation.model_dump(include=_UNMODELLED, exclude_defaults=True)
    if flaws:
        raise InputError(
            f"'time-delay' cannot simulate simulation.{next(iter(flaws))}.", "Leave one of them out."
        )
    rings = grid_shape(bench.task(0))[2]
    pilots = min(rings, budget or rings)
    limits.require_within(
        pilots * study.subcarriers * bench.array.elements,
        limits.BATCH_WEIGHTS,
        "Pilots x subcarriers x elements",
        "Use fewer subcarriers.",
    )
    return Rainbow(
        bench.array.geometry, bench.region, pilots, bandwidth_hz, study.subcarriers, study.delay_limit_s
    )


def read_pilots(rainbow: Rainbow, channel: Channel, shared_energy: bool, rng: np.random.Generator) -> Reals:
    """The noisy power of each pilot on each subcarrier, shape (pilots, subcarriers)."""
    geometry, frequencies_hz = rainbow.geometry, rainbow.frequencies_hz
    pilots = memory.fetch(rainbow, lambda: _delayed(frequencies_hz, rainbow.delays_s))
    paths = _delayed(frequencies_hz, geometry.extra_path_m(channel.points) / LIGHT_M_S)
    ranges = _delayed(frequencies_hz - rainbow.carrier_hz, 1 / channel.points[:, 2] / LIGHT_M_S)
    rows = ((ranges * channel.amplitudes.astype(np.complex64))[:, None] @ paths)[:, 0]
    fields = (pilots @ (rows * channel.errors.astype(np.complex64))[..., None])[..., 0].T
    fields /= math.sqrt(geometry.elements * (rainbow.subcarriers if shared_energy else 1))
    return abs(fields + complex_noise(rng, fields.size, channel.noise_power).reshape(fields.shape)) ** 2


def _delayed(frequencies_hz: Reals, delays_s: Reals) -> Complexes:
    """exp(-2j pi f t), shape (F, ...). Whole cycles go first, so that single precision is enough."""
    cycles = np.multiply.outer(frequencies_hz, delays_s)
    phase = (cycles - np.rint(cycles)).astype(np.float32) * np.float32(-2 * np.pi)
    phasors = np.empty(phase.shape, np.complex64)
    phasors.real, phasors.imag = np.cos(phase), np.sin(phase)
    return phasors
