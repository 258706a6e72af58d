"""The array with its shifters and RF chains: which weights it can form, and with which codes."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from nfhil.codebook.beams import Beams
from nfhil.codebook.cache import digest
from nfhil.codebook.hybrid import decompose
from nfhil.codebook.shifter import Shifter
from nfhil.model.geometry import Geometry
from nfhil.model.types import Complexes, Integers, Reals

_CHUNK_WEIGHTS = 1 << 15
_MOST_LEVELLING = 10 ** (-3 / 20)  # below the median element, so that a faulty one does not drag all down


@dataclass(frozen=True, eq=False)
class FrontEnd:
    geometry: Geometry
    shifter: Shifter
    chains: int = 1
    chain_of_element: Integers | None = None  # shape (N,); only for a sub-connected array
    element_gains: Complexes | None = None  # shape (N,), from a calibration
    gain_steps: Complexes | None = None  # shape (G,): each gain code's multiplier, the strongest 1

    @property
    def elements(self) -> int:
        return self.geometry.elements

    @property
    def fully_connected(self) -> bool:
        return self.chains > 1 and self.chain_of_element is None

    @property
    def codes_per_chain(self) -> int:
        return self.elements

    @property
    def shifters(self) -> int:
        return self.codes_per_chain * (self.chains if self.fully_connected else 1)

    @property
    def can_switch_off(self) -> bool:
        """Fully connected chains silence an element by cancelling there."""
        return self.shifter.switchable or self.fully_connected

    @property
    def quantization_efficiency(self) -> float:
        """Phase-quantization efficiency, sinc^2(1/S) for S states."""
        return 1.0 if self.fully_connected else float(np.sinc(1 / len(self.shifter.states)) ** 2)

    @cached_property
    def key(self) -> str:
        return digest(self)

    def response(self, points: Reals) -> Complexes:
        """The geometry's response with the calibration applied: (..., 3) gives (..., N)."""
        rows = self.geometry.response(points)
        if self.element_gains is not None:
            rows *= self.element_gains.astype(np.complex64)
        return rows

    def gain(self, weights: Complexes, points: Reals) -> Reals:
        """Power over that of a perfect match, for weights (B, N) at points (M, 3); shape (M, B)."""
        columns = weights.T.astype(np.complex64)
        parts = np.array_split(points, max(1, len(points) * self.elements // (1 << 20)))
        return np.concatenate([abs(self.response(part) @ columns) ** 2 for part in parts]) / self.elements

    def focus(self, points: Reals) -> Beams:
        """The best realisable beam for each point (B, 3), or for one point (3,)."""
        return self.realise(self.response(np.atleast_2d(points)).conj())

    def steer(self, point: Reals) -> Beams:
        """A focused beam. With gain steps and a calibration, strong elements are turned down to the weak."""
        if self.gain_steps is None or self.element_gains is None:
            return self.focus(point)
        amplitudes = abs(self.element_gains)
        level = max(amplitudes.min(), _MOST_LEVELLING * np.median(amplitudes))
        phases = np.exp(-1j * np.angle(self.response(point)))
        return self.realise_with_gains(phases * level / np.maximum(amplitudes, level))

    def realise_with_gains(self, targets: Complexes) -> Beams:
        """As `realise`, which keeps every element at full gain; but the gain steps follow the amplitudes."""
        beams, targets, steps = self.realise(targets), np.atleast_2d(targets), self.gain_steps
        if steps is None:
            return beams
        wanted = abs(targets) / np.maximum(abs(self.shifter.multipliers[beams.codes[:, 0]]), 1e-3)
        for members in self._subarrays:  # a digital weight scales a whole sub-array
            wanted[:, members] /= np.maximum(wanted[:, members].max(axis=1, keepdims=True), 1e-30)
        order = np.argsort(abs(steps), kind="stable")
        gains = order[np.searchsorted((abs(steps[order[1:]]) + abs(steps[order[:-1]])) / 2, wanted)]
        codes = self.realise(targets * np.exp(-1j * np.angle(steps[gains]))).codes
        if self.chains == 1:
            return self.assemble(codes, beams.digital, gains)
        analog = self.shifter.multipliers[codes[:, 0]] * steps[gains]
        return self.assemble(codes, self._subarray_weights(analog, targets), gains)

    def realise(self, targets: Complexes) -> Beams:
        """The realisable beams nearest to targets (B, N) or (N,), up to a common phase and scale."""
        targets = np.atleast_2d(targets)
        step = max(1, _CHUNK_WEIGHTS // self.elements)
        if len(targets) > step:
            return Beams.join([self.realise(targets[at : at + step]) for at in range(0, len(targets), step)])
        if self.fully_connected:
            return self.assemble(*decompose(unit_norm(targets), self.shifter, self.chains))
        codes = np.empty(targets.shape, np.uint16)
        for members in self._subarrays:
            codes[:, members] = self.shifter.match(targets[:, members])
        if self.shifter.switchable:
            codes[targets == 0] = self.shifter.off_code
        digital = np.ones((len(targets), 1), complex)
        if self.chains > 1:
            digital = self._subarray_weights(self.shifter.multipliers[codes], targets)
        return self.assemble(codes[:, None], digital)

    def realise_in_phase(self, targets: Complexes) -> Beams:
        """As `realise`, but keeping the targets' common phase, which matters beside a direct path."""
        if self.chains > 1:
            return self.realise(targets)  # the digital weights keep it
        codes = self.shifter.nearest(np.angle(np.atleast_2d(targets)))
        return self.assemble(codes[:, None], np.ones((len(codes), 1), complex))

    def match(self, channel: Complexes, direct: complex = 0) -> Beams:
        """The beam that makes the most of `channel @ weights + direct`."""
        if not direct:
            return self.realise(channel.conj())
        rotations = np.exp(1j * (np.angle(direct) + np.linspace(-np.pi / 2, np.pi / 2, 49)))
        beams = self.realise_in_phase(rotations[:, None] * channel.conj())
        return beams[abs(beams.weights @ channel + direct).argmax()]

    def assemble(
        self, codes: Integers, digital: Complexes, gains: Integers | None = None, *, normalise: bool = True
    ) -> Beams:
        """The beams that codes (B, K, N), digital weights (B, chains in use) and gain codes (B, N) form.

        With no gain codes, every element is at full gain.
        """
        analog = self.shifter.multipliers[codes]
        if self.gain_steps is not None:
            gains = np.full(codes[:, 0].shape, abs(self.gain_steps).argmax()) if gains is None else gains
            analog = analog * self.gain_steps[gains[:, None]]
        if self.chains == 1:
            return Beams(codes, digital, analog[:, 0] / np.sqrt(self.elements), gains)
        if self.chain_of_element is None:
            weights = (digital[:, None] @ analog)[:, 0]
        else:
            weights = analog[:, 0] * digital[:, self.chain_of_element]
        norm = np.maximum(np.linalg.norm(weights, axis=1, keepdims=True), 1e-30) if normalise else 1.0
        return Beams(codes, digital / norm, weights / norm, gains)

    def reverse(self, beams: Beams, elements: slice | Integers = slice(None)) -> Beams:
        """The beams with 180 degrees added to the phase of those elements."""
        codes = beams.codes.copy()
        chosen = codes[..., elements]
        reversed_codes = self.shifter.nearest(np.angle(-self.shifter.multipliers[chosen]))
        codes[..., elements] = np.where(chosen == self.shifter.off_code, chosen, reversed_codes)
        return self.assemble(codes, beams.digital, beams.gains, normalise=False)

    def null_beam(self, beams: Beams) -> Beams:
        """The beams with every other element reversed, which puts a null where each peak was."""
        return self.reverse(beams, slice(1, None, 2))

    def random_beams(self, count: int) -> Beams:
        """The same ones each time."""
        return self.realise(np.exp(2j * np.pi * np.random.default_rng(0).random((count, self.elements))))

    def plain_codes(self, codes: Integers) -> Integers:
        """Codes (B, K, N) as users see them: (B, N), unless the array is fully connected."""
        return (codes if self.fully_connected else codes[:, 0]).astype(int)

    def all_digital(self, beam: Beams) -> Complexes:
        """One beam's digital weights (chains,), with 0 for the idle chains."""
        return np.pad(beam.digital[0].astype(complex), (0, self.chains - beam.digital.shape[1]))

    def approximate(self, targets: Complexes) -> Complexes:
        """Nearly the weights that `realise` gives for targets (..., N), cheap enough for inner loops."""
        if self.fully_connected:
            return unit_norm(targets)
        analog = self.shifter.states.astype(targets.dtype)[self.shifter.nearest(np.angle(targets))]
        if self.chains == 1:
            return analog / self.elements**0.5
        return unit_norm(analog * self._subarray_weights(analog, targets)[..., self.chain_of_element])

    @cached_property
    def _subarrays(self) -> list[Integers | slice]:
        if self.chain_of_element is None:
            return [slice(None)]
        return [np.flatnonzero(self.chain_of_element == chain) for chain in range(self.chains)]

    def _subarray_weights(self, analog: Complexes, targets: Complexes) -> Complexes:
        fits = [
            np.vecdot(analog[..., members], targets[..., members])
            / np.maximum((abs(analog[..., members]) ** 2).sum(axis=-1), 1e-20)
            for members in self._subarrays
        ]
        return np.stack(fits, axis=-1)


def unit_norm(vectors: Complexes) -> Complexes:
    return vectors / np.maximum(np.sqrt(np.vecdot(vectors, vectors).real), 1e-30)[..., None]
