"""Keeping the beam on a moving receiver. Like any strategy it does no I/O, but it never waits for a reading.

Every probe is also the beam in force. In lock, probes step a little to each side of the receiver's predicted
place. In an outage they widen to cover where it may be: near the last place at first, and then everywhere.
"""

import itertools
import math
from collections.abc import Generator
from typing import Literal, NamedTuple

import numpy as np

from nfhil.codebook.beams import Beams
from nfhil.codebook.gerchberg_saxton import chirp_phase
from nfhil.inference.noise import Noise
from nfhil.inference.outcome import Estimate
from nfhil.inference.particles import ParticleFilter
from nfhil.model.types import Reals
from nfhil.strategies.protocol import Task
from nfhil.strategies.stages.locate import opening_sweep

State = Literal["finding", "locked", "blocked", "lost"]

_REPEATS = 4
_STEP = (0.05, 1.0, 0.35)  # to the side: at least so many beamwidths, so many deviations, and at most
_LOCK_BEAMWIDTHS, _UNLOCK_BEAMWIDTHS = 0.25, 0.7
_PROOF_READINGS = 4
_FADED = 0.35  # of the usual amplitude: the beam may be on a sidelobe
_FRESH_SHARE = 0.03
_USUAL_SPEED_M_S, _EVERYWHERE_AFTER_S = 0.7, 2.0
_LEAST_SNR = 12.0  # that a wide beam must keep


class Heard(NamedTuple):
    beam: Beams
    power: float
    asked_s: float
    taken_s: float


class Moment(NamedTuple):
    """What a tracker is sent for each beam: the time, and the readings that have come in since the last."""

    now_s: float
    heard: list[Heard]


class Aim(NamedTuple):
    beam: Beams
    state: State
    estimate: Estimate | None = None  # of where the receiver is now; only in lock


Tracker = Generator[Aim, Moment, None]


def tracking(task: Task) -> Tracker:
    sweep = opening_sweep(task)
    heard = yield from _until_heard(sweep)
    weakest, *_, strongest = sorted(heard, key=lambda reading: reading.power)
    repeats = yield from _until_heard(Beams.join([weakest.beam, strongest.beam])[np.repeat([0, 1], _REPEATS)])
    follower, moment = _Follower(task, heard, repeats), Moment(repeats[-1].taken_s, [])
    for turn in itertools.count():
        for reading in moment.heard:
            follower.hear(reading)
        moment = yield follower.aim(moment.now_s, turn)


def _until_heard(beams: Beams) -> Generator[Aim, Moment, list[Heard]]:
    """Play them in turn, and round again while readings are on their way."""
    played, heard = list(beams), dict[int, Heard]()
    for beam in itertools.cycle(played):
        for reading in (yield Aim(beam, "finding")).heard:
            heard |= {number: reading for number, own in enumerate(played) if own is reading.beam}
        if len(heard) == len(played):
            break
    return [heard[number] for number in range(len(played))]


class _Follower:
    def __init__(self, task: Task, sweep: list[Heard], repeats: list[Heard]) -> None:
        self._task, self._array, self._rng = task, task.array, task.rng
        self._unit = math.sqrt(max(reading.power for reading in sweep)) or 1.0
        amplitudes = np.sqrt([reading.power for reading in sweep]) / self._unit
        weak, strong = np.sqrt([reading.power for reading in repeats]).reshape(2, -1) / self._unit
        self._least_spread = max(min(np.diff(weak).std(), np.diff(strong).std()) / 2, 1e-3)
        spread = max(math.hypot(np.diff(weak).std(), np.diff(strong).std()) / 2, 1e-3)
        noise = Noise(min(float(np.mean(weak**2)), 1.5 * spread**2), spread)
        points = self._anywhere(256)
        coverage = self._array.gain(np.concatenate([reading.beam.weights for reading in sweep]), points).sum(axis=1)
        self._usual_size = math.sqrt(max(float((amplitudes**2 - noise.floor).sum()), 0.3) / float(np.median(coverage)))
        self._filter = ParticleFilter(self._array, task.region, self._rng, noise, 0.0, sweep[0].taken_s)
        self.state: State = "finding"
        self._since_s, self._proof, self._blocked = sweep[0].taken_s, 0, list[float]()
        self._last: tuple[Reals, Reals] | None = None  # the place and the velocity when it was last in lock
        self._lead_s = 0.0
        self._scatter(8 * self._filter.count, 1.0)
        for reading in sorted(sweep, key=lambda reading: reading.taken_s):
            self.hear(reading)

    def hear(self, reading: Heard) -> None:
        belief, waited_s = self._filter, reading.taken_s - self._filter.time_s
        # A beam is in force from about its reading until the next one.
        lead_s = reading.taken_s - reading.asked_s + min(max(waited_s, 0), 0.1) / 3
        self._lead_s += (min(lead_s, 1) - self._lead_s) * 0.2
        amplitude = math.sqrt(reading.power) / self._unit
        surprise = belief.update(reading.beam.weights[0], amplitude, reading.taken_s)
        size, blocked = float(belief.mean(belief.cloud.size)), float(belief.mean(belief.cloud.blocked))
        doubt = (belief.deviation(belief.cloud.points) * belief.resolving)[:2].max()
        is_strong = amplitude > 0.3 * size and abs(surprise) < 0.25 * size + 3 * belief.noise.spread
        if self.state == "locked":
            self._proof = min(self._proof + 1, _PROOF_READINGS) if is_strong else self._proof - 1
            if self._proof == _PROOF_READINGS and blocked < 0.1 and size > 0.7 * self._usual_size:
                self._remember_lock(reading.taken_s)
            self._usual_size *= (size / self._usual_size) ** min(max(waited_s, 0), 1.0)
            spread = math.sqrt(0.97 * belief.noise.spread**2 + 0.03 * _NOISE_SHARE * min(surprise**2, 9 * belief.noise.spread**2))
            belief.noise = Noise(belief.noise.floor, max(spread, self._least_spread))
            if self._proof <= 0 or doubt > _UNLOCK_BEAMWIDTHS or size < _FADED * self._usual_size:
                self.state, self._proof, self._blocked = "lost", 0, []
        else:
            self._proof = self._proof + 1 if is_strong and doubt < _LOCK_BEAMWIDTHS and blocked < 0.2 else 0
            if self._proof == _PROOF_READINGS:
                self.state, self._usual_size = "locked", size
                self._remember_lock(reading.taken_s)
        if self.state != "locked":
            self._blocked = [*self._blocked[-15:], blocked]
            if self.state != "finding":
                self.state = "blocked" if np.mean(self._blocked) > 0.5 else "lost"
            self._scatter(belief.count // 4, _FRESH_SHARE)

    def _remember_lock(self, time_s: float) -> None:
        belief = self._filter
        self._last, self._since_s = (belief.mean(belief.cloud.points), belief.mean(belief.cloud.velocities)), time_s

    def _anywhere(self, count: int) -> Reals:
        return self._task.region.at(self._rng.random((count, 3)), "inverse")

    def _scatter(self, count: int, share: float) -> None:
        """Fresh guesses, which reach farther in place and in level as the outage goes on."""
        belief, rng, out_s = self._filter, self._rng, self._filter.time_s - self._since_s
        points, velocities = self._anywhere(count), np.zeros((count, 3))
        if self._last is not None:
            point, velocity = self._last
            reach_m = 0.01 + _USUAL_SPEED_M_S * out_s * min(out_s, 1) / 2
            near = point + velocity * out_s * rng.uniform(0.5, 1.1, (count, 1))
            near += belief.per_metre(point) * reach_m * rng.standard_normal((count, 3)) * rng.exponential(1, (count, 1))
            is_near = rng.random((count, 1)) > min(out_s / _EVERYWHERE_AFTER_S, 0.9) ** 2
            points, velocities = np.where(is_near, near, points), velocity * is_near
        velocities = velocities + belief.per_metre(np.clip(points, -1, [1, 1, np.inf])) * _USUAL_SPEED_M_S * rng.standard_normal((count, 3)) * rng.random((count, 1))
        span = min(0.2 + 0.4 * out_s, 2.5) if self._last is not None else min(0.4 + 0.2 * out_s, 2.5)
        belief.scatter(points, velocities, self._usual_size * np.exp(span * rng.uniform(-1, 0.7, count) * rng.random(count)), share)

    def aim(self, now_s: float, turn: int) -> Aim:
        belief = self._filter
        ahead = belief.ahead(now_s + self._lead_s)
        doubts = belief.deviation(ahead) * belief.resolving
        beamwidth = 1 / np.where(belief.resolving > 0, belief.resolving, np.inf)
        if self.state == "locked" or doubts[:2].max() < _UNLOCK_BEAMWIDTHS / 2:
            least, deviations, most = _STEP
            steps = np.clip(deviations * doubts, least, most) * _SIDES[turn % len(_SIDES)]
            target = self._array.response(belief.mean(ahead) + steps * beamwidth).conj()
        else:
            size, noise = belief.mean(belief.cloud.size), belief.noise
            widest = max(size**2 / (_LEAST_SNR * (noise.floor + noise.spread**2)), 1) ** (1 / max((belief.resolving[:2] > 0).sum(), 1))
            widths = np.minimum(doubts[:2] * self._rng.uniform(0.5, 2.2), min(widest, 0.3 * self._array.elements))
            chirp = chirp_phase(self._array, (widths * (widths > 1.3))[None])[0] * self._rng.choice([-1, 1])
            target = self._array.response(ahead[belief.draw()]).conj() * np.exp(1j * chirp)
        estimate = None
        if self.state == "locked":
            now = belief.ahead(now_s)
            estimate = Estimate.around(belief.mean(now), belief.deviation(now))
        return Aim(self._array.realise(target), self.state, estimate)


_NOISE_SHARE = 0.7
_SIDES = np.array([[1, 1, 0], [-1, -1, 0], [1, -1, 1], [-1, 1, -1], [1, 1, 0], [-1, -1, 0], [1, -1, -1], [-1, 1, 1]])
