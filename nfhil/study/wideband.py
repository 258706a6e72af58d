"""The wideband channel that the time-delay baseline is played on."""

import math

import numpy as np

from nfhil import limits
from nfhil.bench.load import Bench
from nfhil.codebook.cache import memory
from nfhil.errors import InputError
from nfhil.model.geometry import LIGHT_M_S
from nfhil.model.types import Complexes, Reals
from nfhil.sim.channel import Channel, complex_noise
from nfhil.strategies.stages.grid_sweep import grid_shape
from nfhil.study.settings import Study
from nfhil.study.time_delay import Rainbow

_UNMODELLED = (
    "pattern_ripple_db",
    "coupling_db",
    "position_error_m",
    "feed_taper_db",
    "bypass_db",
    "manifold",
)


def rainbow_for(bench: Bench, study: Study, bandwidth_hz: float, budget: int | None) -> Rainbow:
    """One pilot for each of the polar grid's rings, or as many as the budget allows."""
    flaws = bench.settings.simulation.model_dump(include=set(_UNMODELLED), exclude_defaults=True)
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
    """exp(-2j pi f t), shape (F, ...). Whole turns go first, so that single precision is enough."""
    turns = np.multiply.outer(frequencies_hz, delays_s)
    phase = (turns - np.rint(turns)).astype(np.float32) * np.float32(-2 * np.pi)
    phasors = np.empty(phase.shape, np.complex64)
    phasors.real, phasors.imag = np.cos(phase), np.sin(phase)
    return phasors
