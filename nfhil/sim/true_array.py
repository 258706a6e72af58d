"""The simulated array as it really is, which the bench's model may not know."""

import math
from dataclasses import replace
from functools import cached_property

import numpy as np

from nfhil.bench.load import Bench
from nfhil.codebook.rewiring import Rewiring
from nfhil.codebook.shifter import Shifter
from nfhil.model.geometry import Geometry
from nfhil.model.types import Complexes, Reals

_RIPPLES = 4
_RIPPLE_CYCLES = (0.5, 3.0)  # from one end of the sines to the other
_COUPLED_NEIGHBOURS = 8


class TrueArray:
    """Each flaw is drawn from `hardware_seed` apart from the others, so adding one changes no other."""

    def __init__(self, bench: Bench) -> None:
        self._settings, self._model = (
            bench.settings.simulation,
            bench.true_manifold or bench.stated.array.geometry,
        )
        self.rewiring = self._rewiring(bench)

    def _rewiring(self, bench: Bench) -> Rewiring | None:
        """What [simulation] leaves open is as [array] says. No calibration changes the truth."""
        settings, array, wiring = self._settings, bench.stated.array, bench.stated.wiring
        shifter = self._with_flaws(array.shifter.with_sign(settings.phase_sign))
        wiring = wiring.with_channels(settings.channels(*wiring.shape) or wiring.channels)
        return bench.rewiring_to(replace(array, shifter=shifter), wiring)

    def _with_flaws(self, shifter: Shifter) -> Shifter:
        """As a varactor: its phase falls short of a turn, and it loses most in mid-range, near resonance."""
        settings, count = self._settings, len(shifter.states)
        if settings.state_span_deg is None and not settings.state_loss_db:
            return shifter
        phases = np.unwrap(np.angle(shifter.states)) * (settings.state_span_deg or 360) / 360
        loss_db = settings.state_loss_db * (1 - (2 * np.arange(count) / count - 1) ** 2)
        return Shifter(abs(shifter.states) * 10 ** (-loss_db / 20) * np.exp(1j * phases), shifter.switchable)

    def field(self, points: Reals) -> Complexes:
        """At points (P, 3), shape (P, N)."""
        rows = self._geometry.field(points) * self._taper
        if self._settings.pattern_ripple_db:
            rows = rows * self._ripple(points)
        if self._settings.coupling_db is not None:
            neighbours, couplings = self._coupling
            rows = rows + (rows[:, neighbours] * couplings).sum(axis=2)
        return rows * self.errors

    @cached_property
    def errors(self) -> Complexes:
        """Each element's own gain and phase, shape (N,)."""
        settings, count = self._settings, self._model.elements
        rng = np.random.default_rng(settings.hardware_seed)
        phases = np.radians(settings.phase_error_deg) * rng.uniform(-1, 1, count)
        errors = 10 ** (settings.gain_error_db * rng.standard_normal(count) / 20) * np.exp(1j * phases)
        errors[settings.dead_elements] = 0
        return errors

    def _random(self, stream: int) -> np.random.Generator:
        return np.random.default_rng([self._settings.hardware_seed, stream])

    @cached_property
    def _geometry(self) -> Geometry:
        if not self._settings.position_error_m:
            return self._model
        xyz_m = self._random(1).normal(self._model.xyz_m, self._settings.position_error_m)
        return replace(self._model, positions_m=tuple(map(tuple, xyz_m.tolist())))

    @cached_property
    def _taper(self) -> Reals | float:
        if not self._settings.feed_taper_db:
            return 1.0
        edge_share = ((2 * self._model.aperture_fractions) ** 2).sum(axis=0)
        amplitudes = 10 ** (-self._settings.feed_taper_db * edge_share / 20)
        return amplitudes / np.sqrt(np.mean(amplitudes**2))

    def _ripple(self, points: Reals) -> Complexes:
        """Standing waves in the logarithm of each element's pattern, as deep in phase as in gain."""
        rng, shape = self._random(2), (2, _RIPPLES, self._model.elements)
        rates = np.pi * rng.uniform(*_RIPPLE_CYCLES, shape) * np.exp(2j * np.pi * rng.random(shape))
        phases = np.tensordot(points[:, :2], np.stack([rates.real, rates.imag]), 1)
        gain, phase = np.cos(phases + 2 * np.pi * rng.random(shape)).sum(axis=2).transpose(1, 0, 2)
        nepers = self._settings.pattern_ripple_db * math.log(10) / 20
        return np.exp((gain + 1j * phase) * nepers * math.sqrt(2 / _RIPPLES) - nepers**2)

    @cached_property
    def _coupling(self) -> tuple[np.ndarray, Complexes]:
        """Each element's neighbours (N, K), and what it picks up of theirs: less with distance, and later."""
        from scipy.spatial import KDTree

        places = self._model.xyz_m.T
        distances, neighbours = KDTree(places).query(
            places, range(2, min(_COUPLED_NEIGHBOURS + 2, len(places) + 1))
        )
        sizes = 10 ** ((self._settings.coupling_db or 0) / 20) * (np.min(distances) / distances) ** 2
        return np.asarray(neighbours), sizes * np.exp(-1j * self._model.wavenumber * distances)
