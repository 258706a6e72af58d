"""Keeping the beam on a moving receiver. Like any strategy it does no I/O, but it never waits for a reading.

Every probe is also the beam in force. In lock, probes step a little to each side of the receiver's predicted
place. In an outage they widen to cover where it may be: near the last place at first, and then everywhere.
"""

import itertools
import math

import numpy as np

from nfhil.codebook.gerchberg_saxton import chirp_phase
from nfhil.inference.noise import Noise
from nfhil.inference.outcome import Estimate
from nfhil.inference.particles import ParticleFilter
from nfhil.model.types import Reals
from nfhil.strategies.protocol import Task
from nfhil.strategies.tracker.lookout import Lookout
from nfhil.strategies.tracker.opening import Opening, open_up
from nfhil.strategies.tracker.protocol import Aim, Heard, Moment, State, Tracker
from nfhil.strategies.tracker.pulse import Pulse

_STEP = (0.05, 0.75, 0.3)  # to the side: at least so many beamwidths, so many deviations, and at most
_LOCK_BEAMWIDTHS, _UNLOCK_BEAMWIDTHS = 0.25, 0.7
_PROOF_READINGS = 4
_FADED = 0.35  # of the usual amplitude: the beam may be on a sidelobe
_FRESH_SHARE = 0.03
_USUAL_SPEED_M_S, _EVERYWHERE_AFTER_S = 0.7, 2.0
_LEAST_SNR = 12.0  # that a wide beam must keep
_RANGE_STEP, _SEARCH_BLUR = 0.09, 0.25
_MISFIT_SHARE = 0.025  # of the amplitude
_TURN_STEP_RAD = 0.5
_NOISE_SHARE = 0.3
# Which way each probe steps in azimuth, elevation and range. Range changes slowly, so half leave it alone.
_SIDES = np.array(
    [[1, 1, 0], [-1, -1, 0], [1, -1, 1], [-1, 1, -1], [1, 1, 0], [-1, -1, 0], [1, -1, -1], [-1, 1, 1]]
)


def tracking(task: Task) -> Tracker:
    opening = yield from open_up(task)
    follower, moment = _Follower(task, opening), Moment(opening.ended_s, [])
    pulse = Pulse(opening.sweep, opening.ended_s)
    for turn in itertools.count():
        for reading in moment.heard:
            follower.hear(reading)
        if pulse.has_missed(moment):
            follower.lose_touch(moment.now_s)
        moment = yield follower.aim(moment.now_s, turn)


class _Follower:
    def __init__(self, task: Task, opening: Opening) -> None:
        sweep = opening.sweep
        self._task, self._array, self._rng = task, task.array, task.rng
        self._opening, self._usual_size = opening, opening.size
        self._filter = ParticleFilter(
            task.array, task.region, task.rng, opening.noise, opening.constant, sweep[0].taken_s
        )
        self.state: State = "finding"
        self._since_s, self._proof, self._blocked = sweep[0].taken_s, 0, list[float]()
        self._last: tuple[Reals, Reals] | None = None  # the place and the velocity when it was last in lock
        self._lead_s, self._unexplained = 0.0, list[Heard]()
        self._cause: State | None = None
        self._gap_ended_s = -math.inf
        self._lookout = Lookout([reading.beam for reading in sweep])
        self._scatter(4 * self._filter.count, 1.0)
        for reading in sorted(sweep, key=lambda reading: reading.taken_s):
            self._filter.update(
                reading.beam.weights[0],
                math.sqrt(reading.power) / opening.unit,
                reading.taken_s,
                _SEARCH_BLUR,
            )
        self._filter.renew()

    def hear(self, reading: Heard) -> None:
        belief, waited_s = self._filter, reading.taken_s - self._filter.time_s
        # A beam is in force from about its reading until the next one.
        lead_s = reading.taken_s - reading.asked_s + min(max(waited_s, 0), 0.1) / 3
        self._lead_s += (min(lead_s, 1) - self._lead_s) * 0.2
        amplitude = math.sqrt(reading.power) / self._opening.unit
        if self._lookout.has_asked(reading.beam):
            self._heed_lookout(amplitude)
            return
        blur = 0.0 if self.state == "locked" else _SEARCH_BLUR * min(self._doubt(), 1)
        surprise = belief.update(reading.beam.weights[0], amplitude, reading.taken_s, blur)
        belief.renew()
        size, blocked = float(belief.mean(belief.cloud.size)), float(belief.mean(belief.cloud.blocked))
        doubt = self._doubt()
        tolerance = 0.25 * (size + belief.constant) + 3 * belief.noise.spread
        is_borne_out = amplitude > 0.3 * size and abs(surprise) < tolerance and blocked < 0.2
        if self.state == "locked":
            self._proof = min(self._proof + (1 if is_borne_out else -1), _PROOF_READINGS)
            if self._proof == _PROOF_READINGS and size > 0.7 * self._usual_size:
                self._remember_lock(reading.taken_s)
            self._usual_size *= (size / self._usual_size) ** min(max(waited_s, 0), 1.0)
            self._learn_noise(surprise)
            if self._proof <= 0 or doubt > _UNLOCK_BEAMWIDTHS or size < _FADED * self._usual_size:
                self._unlock()
        else:
            is_proof = is_borne_out and doubt < _LOCK_BEAMWIDTHS and reading.taken_s >= self._gap_ended_s
            self._proof = self._proof + 1 if is_proof else 0
            if self._proof == _PROOF_READINGS:
                was_finding, self.state, self._usual_size = self.state == "finding", "locked", size
                self._cause = None if was_finding else self._cause_of_outage()
                self._remember_lock(reading.taken_s)
        if self.state != "locked":
            self._blocked = [*self._blocked[-15:], blocked]
            self._unexplained = [*self._unexplained[-100:], reading]
            if self.state != "finding":
                self.state = "blocked" if np.mean(self._blocked) > 0.5 else "lost"
            self._scatter(belief.count // 4, _FRESH_SHARE)

    def lose_touch(self, now_s: float) -> None:
        """After a gap in the readings, only new ones can show where the receiver is."""
        self._proof, self._gap_ended_s = 0, now_s
        if self.state == "locked":
            self._unlock()

    def _unlock(self) -> None:
        self.state, self._proof, self._blocked, self._unexplained = "lost", 0, [], []

    def _heed_lookout(self, amplitude: float) -> None:
        """A wide beam that rivals the focused one shows that the lock is on a sidelobe, or a reflection."""
        size = float(self._filter.mean(self._filter.cloud.size))
        if (
            self.state == "locked"
            and amplitude > size * self._array.rounding_gain**0.5 + self._filter.constant
        ):
            self._unlock()
            self._last, self._since_s, self._usual_size = None, self._filter.time_s, 2.5 * amplitude
            self._filter.noise, self._filter.misfit = self._opening.noise, 0.0
            self._scatter(4 * self._filter.count, 1.0)

    @property
    def _fits_poorly(self) -> bool:
        belief = self._filter
        least = max(_MISFIT_SHARE * float(belief.mean(belief.cloud.size)), 3 * self._opening.noise.spread)
        return self.state == "locked" and belief.misfit > least**2

    def _doubt(self) -> float:
        """In beamwidths of angle."""
        return float((self._filter.bulk(self._filter.cloud.points)[1] * self._filter.resolving)[:2].max())

    def _cause_of_outage(self) -> State:
        """Blocked, if its early readings were far below what a receiver at the new place would have given."""
        belief, early = self._filter, self._unexplained[: len(self._unexplained) // 2 + 1]
        points = np.array([belief.mean(belief.ahead(reading.taken_s)) for reading in early])
        fields = (
            self._array.response(points) * np.concatenate([reading.beam.weights for reading in early])
        ).sum(axis=1)
        expected = self._usual_size**2 * np.mean(abs(fields) ** 2) / self._array.elements + belief.constant**2
        heard = np.mean([reading.power for reading in early]) / self._opening.unit**2 - belief.noise.floor
        were_aimed_there = expected > 0.03 * self._usual_size**2  # sidelobes alone would prove nothing
        return "blocked" if were_aimed_there and heard < 0.25 * expected else "lost"

    def _learn_noise(self, surprise: float) -> None:
        """Whatever the model leaves out counts as noise. The rest of each surprise is the motion's."""
        noise = self._filter.noise
        variance = 0.97 * noise.spread**2 + 0.03 * _NOISE_SHARE * min(surprise**2, 9 * noise.spread**2)
        self._filter.noise = Noise(noise.floor, max(math.sqrt(variance), self._opening.least_spread))

    def _remember_lock(self, time_s: float) -> None:
        belief = self._filter
        self._last, self._since_s = (
            (belief.mean(belief.cloud.points), belief.mean(belief.cloud.velocities)),
            time_s,
        )

    def _scatter(self, count: int, share: float) -> None:
        """Fresh guesses, which reach farther in place and in level as the outage goes on."""
        belief, rng, out_s = self._filter, self._rng, self._filter.time_s - self._since_s
        points = self._task.region.at(rng.random((count, 3)), "inverse")
        velocities = np.zeros_like(points)
        if self._last is not None:
            point, velocity = self._last
            reach_m = 0.01 + _USUAL_SPEED_M_S * out_s * min(out_s, 1) / 2
            near = point + velocity * out_s * rng.uniform(0.5, 1.1, (count, 1))
            near += (
                belief.per_metre(point)
                * reach_m
                * rng.standard_normal((count, 3))
                * rng.exponential(1, (count, 1))
            )
            is_near = rng.random((count, 1)) > min(out_s / _EVERYWHERE_AFTER_S, 0.9) ** 2
            points, velocities = np.where(is_near, near, points), velocity * is_near
        velocities = velocities + belief.per_metre(
            np.clip(points, -1, [1, 1, np.inf])
        ) * _USUAL_SPEED_M_S * rng.standard_normal((count, 3)) * rng.random((count, 1))
        span = min(0.2 + 0.4 * out_s, 2.5) if self._last is not None else min(0.4 + 0.2 * out_s, 2.5)
        belief.scatter(
            points,
            velocities,
            self._usual_size * np.exp(span * rng.uniform(-1, 0.7, count) * rng.random(count)),
            share,
        )

    def aim(self, now_s: float, turn: int) -> Aim:
        belief = self._filter
        ahead = belief.ahead(now_s + self._lead_s)
        middle, deviation = belief.bulk(ahead)
        doubts = deviation * belief.resolving
        beamwidth = 1 / np.where(belief.resolving > 0, belief.resolving, np.inf)
        if self.state == "locked" or doubts[:2].max() < _UNLOCK_BEAMWIDTHS / 2:
            least, deviations, most = _STEP
            steps = np.clip(deviations * doubts, least, most) * _SIDES[turn % len(_SIDES)]
            # Range shows only in a longer step, and from the side the aperture looks smaller.
            steps[2] = np.sign(steps[2]) * max(abs(steps[2]), _RANGE_STEP) / max(1 - middle[0] ** 2, 0.3)
            target = self._array.response(middle + steps * beamwidth).conj()
        else:
            size, noise = belief.mean(belief.cloud.size), belief.noise
            widest = max(size**2 / (_LEAST_SNR * (noise.floor + noise.spread**2)), 1) ** (
                1 / max((belief.resolving[:2] > 0).sum(), 1)
            )
            widths = np.minimum(
                doubts[:2] * self._rng.uniform(0.5, 2.2), min(widest, 0.3 * self._array.elements)
            )
            chirp = chirp_phase(self._array, (widths * (widths > 1.3))[None])[0] * self._rng.choice([-1, 1])
            target = self._array.response(ahead[belief.draw()]).conj() * np.exp(1j * chirp)
        estimate = None
        if self.state == "locked":
            now = belief.ahead(now_s)
            estimate = Estimate.around(belief.mean(now), belief.deviation(now))
        if not belief.constant:
            beam = self._array.realise(target)
        else:  # in phase with the constant path, and a little to each side of that too
            turns = belief.cloud.turn + belief.cloud.spin * (now_s + self._lead_s - belief.time_s)
            side = _TURN_STEP_RAD * (1 if turn % 3 == 0 else -0.5)
            beam = self._array.realise_in_phase(
                target * np.exp(1j * (np.angle(belief.mean(np.exp(1j * turns))) + side))
            )
        if wide := self._lookout.beam_due(now_s, self._fits_poorly):
            return Aim(wide, self.state, estimate, self._cause, fits_poorly=True, focused=beam)
        return Aim(beam, self.state, estimate, self._cause, self._fits_poorly)
