"""Each element's response at one spot: reading its patterns, and the test that their fit must pass."""

import math
from collections.abc import Generator
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from nfhil import limits
from nfhil.codebook.beams import Beams
from nfhil.codebook.frontend import FrontEnd
from nfhil.codebook.rewiring import on_all_chains, with_one_chain
from nfhil.codebook.shifter import Shifter
from nfhil.errors import InputError, SignalError
from nfhil.inference.evidence import Batch, dropout, powers_of
from nfhil.inference.response_fit import Freedom, Patterns, ResponseFit, channel_variances, fit_response
from nfhil.model.geometry import Position
from nfhil.model.types import Complexes, Reals
from nfhil.strategies.protocol import Probes, Task

_REMEDY = "No calibration was saved. Keep the room still, and raise the signal, the window or --budget."
_MOST_FOCUS_ERROR_DB = 1.5
_FAIR_PHASES = 0.1  # a variance in rad^2, which costs a beam 0.4 dB


@dataclass(frozen=True)
class MeasuredChannel:
    fit: ResponseFit
    beam: Beams  # the one matched to it
    power: float  # as read for that beam
    check: dict[str, float]
    variances: tuple[Reals, Reals]  # of each entry (N,): along its amplitude, and across it
    patterns: Patterns
    held_back: Patterns
    at_peak: Patterns

    @property
    def channel(self) -> Complexes:
        """Shape (N,). The field is `channel @ weights`, up to a common phase."""
        return self.fit.channels[0]

    @property
    def direct(self) -> complex:
        return complex(self.fit.directs[0])


Measuring = Generator[Probes, Any, MeasuredChannel]


class SpotReader:
    """Reads patterns at one spot, and keeps their fit.

    A fit can use any pattern, so the `earlier` readings are used first, one for one. Unless the spot is one
    of several, the receiver is taken to be there already.
    """

    def __init__(
        self, task: Task, spot: Position, budget: int | None, earlier: Batch | None, *, among: int = 1
    ) -> None:
        self.task, self.spot, self.budget, self._among = task, spot, budget, among
        self.array = with_one_chain(task.array)
        self.planned: int | None = None  # at this spot
        self._first, elements = task.evidence.count, task.array.elements
        self.patterns = Patterns(
            np.zeros((0, elements), complex), np.zeros((0, elements), np.uint16), np.zeros(0)
        )
        self.fit = ResponseFit(np.zeros((1, elements), complex), np.zeros(1, complex))
        self.mirrors_phase, self.wanted_variance = False, _FAIR_PHASES
        self._earlier = self.patterns
        if earlier is not None:
            self._earlier = Patterns(earlier.beams.weights, earlier.beams.codes[:, 0], earlier.values)

    @property
    def freedom(self) -> Freedom:
        """The chains of a fully connected array are summed, which hides each one's state."""
        array = self.task.array
        return Freedom(
            0 if self.array.fully_connected else len(array.shifter.states), bool(array.geometry.direct_paths)
        )

    def require_budget(self, usual: int, least: int) -> int:
        budget, elements = self.budget or usual, self.array.elements
        if budget < least:
            raise InputError(
                f"A budget of {self.task.budget} is too small to calibrate {elements} elements.",
                f"Give at least {least * self._among + (self.task.budget or 0) - budget * self._among}.",
            )
        limits.require_within(
            budget * elements * self._among, limits.BATCH_WEIGHTS, "Readings x elements", "Lower the budget."
        )
        return budget

    # Reading

    def read(self, beams: Beams, stage: str) -> Generator[Probes, Any, Patterns]:
        found, self._earlier = (
            self._earlier.part(slice(len(beams))),
            self._earlier.part(slice(len(beams), None)),
        )
        if len(rest := beams[len(found.values) :]):
            places = [self.spot] * len(rest) if self.is_one_of_several else None
            planned = self.planned and self.planned * self._among
            probes = Probes(rest, stage, None, planned, self.task.is_coherent, places=places)
            found = found.joined(
                Patterns(rest.weights, rest.codes[:, 0], (yield from self._without_dropout(probes)))
            )
        values = found.values if self.task.is_coherent else np.sqrt(found.values)
        return Patterns(
            found.weights.astype(complex), found.codes, values.conj() if self.mirrors_phase else values
        )

    def learn(self, beams: Beams, stage: str) -> Generator[Probes, Any, None]:
        self.patterns = self.patterns.joined((yield from self.read(beams, stage)))

    def _without_dropout(self, probes: Probes) -> Generator[Probes, Any, np.ndarray]:
        readings = np.array((yield probes))
        if self.budget is None and len(dead := _dropout(readings)):
            readings[dead] = yield probes.only(dead)
        if len(dead := _dropout(readings)):
            raise SignalError(
                f"The calibration failed: the signal dropped out for {len(dead)} readings in a row.",
                "No calibration was saved. Keep the transmitter on, and the path clear.",
            )
        return readings

    # Patterns

    def beams(self, targets: Complexes) -> Beams:
        """By the states that have been found so far."""
        return self.on_the_board(with_states(self.array, self.fit).realise_in_phase(targets))

    def on_the_board(self, beams: Beams) -> Beams:
        return on_all_chains(self.task.array, beams)

    def random_patterns(self, count: int) -> Beams:
        return self.on_the_board(self.array.realise_in_phase(self.random_phasors(count, self.array.elements)))

    def random_phasors(self, *shape: int) -> Complexes:
        return np.exp(2j * np.pi * self.task.rng.random(shape))

    def partly_focused(self, shares: Reals) -> Complexes:
        """Targets (B, N) in which those shares (B,) of the elements are in phase, and the rest at random."""
        shape = len(shares), self.array.elements
        focused = np.exp(-1j * np.angle(self.fit.channels[0])) * self.random_phasors(len(shares), 1)
        return np.where(self.task.rng.random(shape) < shares[:, None], focused, self.random_phasors(*shape))

    # Fitting

    def refit(self, *, seeks_states: bool = True) -> None:
        """The states take longest to fit, so an interim fit may keep to those that have been found."""
        has_states = seeks_states or self.fit.state_errors is not None
        self.fit = fit_response(
            [self.patterns], self.fit, self.freedom._replace(states=self.freedom.states * has_states)
        )

    def variances(self) -> tuple[Reals, Reals]:
        return channel_variances(self.patterns, self.fit, self.freedom.is_surface or self.task.is_coherent)

    def wants_more(self, most: int) -> bool:
        """With no budget, a weak spot gets more readings."""
        if self.budget is not None or len(self.patterns.values) >= most:
            return False
        return phase_variance(self.fit.channels[0], self.variances()) > self.wanted_variance

    @property
    def is_one_of_several(self) -> bool:
        return self._among > 1

    def concluded(self, held_back: Patterns, focus_readings: int) -> Measuring:
        """The fit must predict the patterns that it has not seen, and the power of its own beam."""
        unseen, patterns = explained_share([held_back], self.fit), self.patterns
        surprise = _surprise(held_back, patterns, self.fit)
        self.patterns = patterns.joined(held_back)
        self.refit(seeks_states=False)
        beam, at_peak, focus_db = yield from self._read_own_beam(focus_readings)
        if abs(focus_db) > _MOST_FOCUS_ERROR_DB and self.budget is None:
            # With poor states, no pattern so far may have come near the peak, where compression shows.
            shares = np.linspace(1, 0.5, max(self.array.elements // 2, 16))
            more = yield from self.read(self.beams(self.partly_focused(shares)), "near the beam")
            patterns, self.patterns = patterns.joined(more), self.patterns.joined(more)
            self.refit()
            beam, at_peak, focus_db = yield from self._read_own_beam(focus_readings)
        fit, variances = self.fit, self.variances()
        nmse = 2 * phase_variance(fit.channels[0], variances)
        check = _passed_check(len(held_back.values), unseen, surprise, nmse, focus_db)
        power = float(abs(at_peak.values).mean()) ** 2
        return MeasuredChannel(fit, beam, power, check, variances, patterns, held_back, at_peak)

    def _read_own_beam(self, readings: int) -> Generator[Probes, Any, tuple[Beams, Patterns, float]]:
        """The fit's best beam, its readings, and how many decibels they lie above the fit's."""
        fit, channel = self.fit, self.fit.channels[0]
        beam = self.on_the_board(with_states(self.array, fit).match(channel, complex(fit.directs[0])))
        at_peak = yield from self.read(beam[[0] * readings], "check")
        # Noise in a fit adds to the power that it promises, and takes from that which its beam has.
        likely = replace(
            fit, channels=fit.channels * math.exp(-min(phase_variance(channel, self.variances()), 0.5))
        )
        read, promised = (
            float(abs(each).mean()) + 1e-150 for each in (at_peak.values, likely.predicted(at_peak))
        )
        return beam, at_peak, 20 * math.log10(read / promised)


def random_patterns(task: Task, count: int) -> Beams:
    return task.array.realise(np.exp(2j * np.pi * task.rng.random((count, task.array.elements))))


def _dropout(readings: np.ndarray) -> np.ndarray:
    """Against the median, since a batch may hold a few strong beams."""
    powers = powers_of(readings)
    typical = min(powers.mean(), max(3 * np.median(powers), np.quantile(powers, 0.8)))
    return dropout(powers, np.full(len(powers), typical))


def with_states(array: FrontEnd, fit: ResponseFit) -> FrontEnd:
    if fit.state_errors is None:
        return array
    return replace(
        array, shifter=Shifter(array.shifter.states * np.exp(fit.state_errors), array.shifter.switchable)
    )


def phase_variance(channel: Complexes, variances: tuple[Reals, Reals]) -> float:
    """In rad^2, of a typical element."""
    return float(variances[1].sum() / (np.vdot(channel, channel).real + 1e-300))


def explained_share(spots: list[Patterns], fit: ResponseFit) -> float:
    """Of the variation in these readings."""
    misfit = sum(np.sum(abs(each.values - fit.predicted(each, spot)) ** 2) for spot, each in enumerate(spots))
    centres = (
        fit.directs[spot] if np.iscomplexobj(each.values) else each.values.mean()
        for spot, each in enumerate(spots)
    )
    variation = sum(
        np.sum(abs(each.values - centre) ** 2) for each, centre in zip(spots, centres, strict=True)
    )
    return float(1 - misfit / variation) if variation else 0.0


def _surprise(held_back: Patterns, fitted: Patterns, fit: ResponseFit) -> float:
    """The misfit of unseen readings, over that of the fitted ones which are about as weak."""
    unseen, seen = (abs(each.values - fit.predicted(each)) ** 2 for each in (held_back, fitted))
    weakest = np.argsort(abs(fit.predicted(fitted)))[: len(seen) // 2]
    # A fit to few powers explains much of their noise, so even a right one does worse on unseen ones.
    spare = max(1 - 2 * fitted.weights.shape[1] / len(seen), 0.4)
    allowance = 1 if np.iscomplexobj(fitted.values) else max(0.5 / spare**2, 1)
    return float(unseen.mean() / (allowance * seen[weakest].mean() + 1e-300))


def _passed_check(
    fresh_readings: int, explained: float, surprise: float, nmse: float, focus_error_db: float
) -> dict[str, float]:
    """`explained` is a share of the variation in unseen readings, and `nmse` a share of the channel.

    Weak readings are mostly noise, which no fit explains. So they also pass if they hold little `surprise`.
    """
    if (explained < 0.3 and surprise > 6) or nmse > 0.5:
        raise SignalError(
            f"The calibration failed: the fit explains {max(explained, 0):.0%} of the variation in "
            f"{fresh_readings} fresh readings, and leaves {min(nmse, 1):.0%} of the channel uncertain.",
            _REMEDY,
        )
    if abs(focus_error_db) > _MOST_FOCUS_ERROR_DB:
        raise SignalError(
            f"The calibration failed: its beam read {focus_error_db:+.1f} dB from the fit's.", _REMEDY
        )
    return {"fresh_readings": fresh_readings, "explained": explained, "focus_error_db": focus_error_db}
