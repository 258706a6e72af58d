"""Each element's response at one place, as measured, and the test that a fit must pass."""

from collections.abc import Generator
from dataclasses import dataclass
from typing import Any

import numpy as np

from nfhil.codebook.beams import Beams
from nfhil.errors import SignalError
from nfhil.inference.evidence import dropout, powers_of
from nfhil.model.types import Complexes, Reals
from nfhil.strategies.protocol import Probes, Task

_REMEDY = "No calibration was saved. Keep the room still, and raise the signal, the window or --budget."


@dataclass(frozen=True)
class MeasuredChannel:
    channel: Complexes  # (N,); the field is `channel @ weights`, up to a common phase
    beam: Beams  # the one matched to it
    power: float  # as read for that beam
    check: dict[str, float]
    variance: Reals  # (N,), of each entry
    direct: complex = 0  # what arrives whatever the beam
    # Weights of 0 and 180 degrees read the same from a channel and from its mirror image: in power, or
    # through a meter that mirrors the phase.
    may_be_mirrored: bool = False


Measuring = Generator[Probes, Any, MeasuredChannel]


class PatternReader:
    """A fit can use any pattern, so the readings that the task came with are used first, one for one."""

    def __init__(self, task: Task, planned: int | None) -> None:
        self._planned, self._wants_fields, self._may_retake = planned, task.is_coherent, task.budget is None
        none: tuple[Complexes, np.ndarray] = np.zeros((0, task.array.elements), np.complex64), np.zeros(0)
        self._weights, self._readings = task.evidence.latest or none

    def read(self, beams: Beams, stage: str) -> Generator[Probes, Any, tuple[Complexes, np.ndarray]]:
        """The weights that were played, and their powers or fields."""
        weights, self._weights = np.split(self._weights, [len(beams)])
        readings, self._readings = np.split(self._readings, [len(beams)])
        if len(rest := beams[len(readings) :]):
            more = yield from self._without_dropout(
                Probes(rest, stage, None, self._planned, self._wants_fields)
            )
            weights, readings = np.vstack([weights, rest.weights]), np.append(readings, more)
        return weights, readings

    def _without_dropout(self, probes: Probes) -> Generator[Probes, Any, np.ndarray]:
        readings = np.array((yield probes))
        if self._may_retake and len(dead := dropout(powers_of(readings))):
            readings[dead] = yield probes.only(dead)
        if len(dead := dropout(powers_of(readings))):
            raise SignalError(
                f"The calibration failed: the signal dropped out for {len(dead)} readings in a row.",
                "No calibration was saved. Keep the transmitter on, and the path clear.",
            )
        return readings


def random_patterns(task: Task, count: int) -> Beams:
    return task.array.realise(np.exp(2j * np.pi * task.rng.random((count, task.array.elements))))


def passed_check(
    fresh_readings: int, explained: float, nmse: float, focus_error_db: float, gathered: float = 0.0
) -> dict[str, float]:
    """`explained` is a share of the variation in unseen readings, and `nmse` a share of the channel.

    `gathered` is the share of the channel's power that its beam was seen to gather. If that is large, it
    outweighs a few unseen readings, which by chance may hardly vary.
    """
    if (explained < 0.3 and gathered < 0.7) or nmse > 0.35:
        raise SignalError(
            f"The calibration failed: the fit explains {max(explained, 0):.0%} of the variation in "
            f"{fresh_readings} fresh readings, and leaves {min(nmse, 1):.0%} of the channel uncertain.",
            _REMEDY,
        )
    if abs(focus_error_db) > 1.5:
        raise SignalError(
            f"The calibration failed: its beam read {focus_error_db:+.1f} dB from the fit's.", _REMEDY
        )
    return {"fresh_readings": fresh_readings, "explained": explained, "focus_error_db": focus_error_db}
