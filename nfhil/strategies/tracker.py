"""Keeping the beam on a moving receiver. Like any strategy it does no I/O, but it never waits for a reading.

Every probe is also the beam in force. In lock, probes step a little to each side of the receiver's predicted
place. In an outage they widen to cover where it may have gone. At the start, and whenever that fails, the
adaptive search looks everywhere.
"""

import itertools
import math

import numpy as np

from nfhil.codebook.beams import Beams
from nfhil.codebook.gerchberg_saxton import chirp_phase
from nfhil.codebook.stored import StoredBeams
from nfhil.inference.noise import Noise
from nfhil.inference.outcome import Estimate
from nfhil.inference.particles import ParticleFilter
from nfhil.model.types import Reals
from nfhil.strategies.protocol import Aim, Moment, State, Task, TimedReading, Tracker
from nfhil.strategies.stages.acquisition import Acquisition, RegionSearch, acquire
from nfhil.strategies.stages.watchdog import Watchdog
from nfhil.strategies.stored.step_tracker import step_tracking

_STEP = (0.05, 0.75, 0.3)  # to the side: at least so many beamwidths, so many deviations, and at most
_LOCK_BEAMWIDTHS, _UNLOCK_BEAMWIDTHS = 0.25, 0.7
_PROOF_READINGS = 4
_FADED = 0.35  # of the usual amplitude: the beam may be on a sidelobe
_FRESH_SHARE = 0.03
_USUAL_SPEED_M_S, _EVERYWHERE_AFTER_S = 0.7, 2.0
_LOCAL_READINGS = 80  # out of lock, before each search of the whole region
_LEAST_SNR = 12.0  # that a wide beam must keep
_RANGE_STEP, _SEARCH_BLUR = 0.09, 0.25
_MISFIT_SHARE = 0.025  # of the amplitude
_PHASE_STEP_RAD = 0.5
_NOISE_SHARE = 0.3
# Which way each probe steps in azimuth, elevation and range. Range changes slowly, so half leave it alone.
_SIDES = np.array(
    [[1, 1, 0], [-1, -1, 0], [1, -1, 1], [-1, 1, -1], [1, 1, 0], [-1, -1, 0], [1, -1, -1], [-1, 1, 1]]
)
_RESCAN_PAUSES_S = (1.5, 8.0)


def tracking(task: Task) -> Tracker:
    if isinstance(task.array, StoredBeams):
        return (yield from step_tracking(task))
    acquisition = yield from acquire(task)
    track, moment = _Track(task, acquisition), Moment(acquisition.ended_s, [])
    watchdog = Watchdog(acquisition.sweep, acquisition.ended_s)
    for number in itertools.count():
        for reading in moment.readings:
            track.update(reading)
        if watchdog.has_missed(moment):
            track.note_gap(moment.now_s)
        moment = yield track.aim(moment.now_s, number)


class _Track:
    def __init__(self, task: Task, acquisition: Acquisition) -> None:
        sweep = acquisition.sweep
        self._task, self._array, self._rng = task, task.array, task.rng
        self._acquisition, self._usual_amplitude = acquisition, acquisition.amplitude
        self._filter = ParticleFilter(task, task.rng, acquisition.noise, acquisition.direct, sweep[0].taken_s)
        self.state: State = "finding"
        self._since_s, self._proof, self._blocked = sweep[0].taken_s, 0, list[float]()
        self._last: tuple[Reals, Reals] | None = None  # the place and the velocity when it was last in lock
        self._lead_s, self._unexplained = 0.0, list[TimedReading]()
        self._cause: State | None = None
        self._gap_ended_s = -math.inf
        self._rescan = _Rescan([reading.beam for reading in sweep])
        self._search: RegionSearch | None = RegionSearch(task, sweep)
        self._is_in_reach, self._was_found_poorly, self._local_readings = False, False, 0
        self._scatter(self._filter.count, 1.0)

    def update(self, reading: TimedReading) -> None:
        belief, waited_s = self._filter, reading.taken_s - self._filter.time_s
        # A beam is in force from about its reading until the next one.
        lead_s = reading.taken_s - reading.asked_s + min(max(waited_s, 0), 0.1) / 3
        self._lead_s += (min(lead_s, 1) - self._lead_s) * 0.2
        measured = math.sqrt(reading.power) / self._acquisition.unit
        if self._rescan.has_asked(reading.beam):
            self._check_rescan(measured)
            return
        if self._search is not None:
            self._search.add(reading)
        blur = 0.0 if self.state == "locked" else _SEARCH_BLUR * min(self._angle_deviation(), 1)
        surprise = belief.update(reading.beam.weights[0], measured, reading.taken_s, blur)
        belief.resample()
        amplitude, blocked = belief.amplitude, float(belief.mean(belief.cloud.blocked))
        deviation = self._angle_deviation()
        tolerance = 0.25 * (amplitude + belief.direct) + 3 * belief.noise.spread
        is_borne_out = measured > 0.3 * amplitude and abs(surprise) < tolerance and blocked < 0.2
        if self.state == "locked":
            self._proof = min(self._proof + (1 if is_borne_out else -1), _PROOF_READINGS)
            if self._proof == _PROOF_READINGS and amplitude > 0.7 * self._usual_amplitude:
                self._remember_lock(reading.taken_s)
            self._usual_amplitude *= (amplitude / self._usual_amplitude) ** min(max(waited_s, 0), 1.0)
            self._learn_noise(surprise)
            has_faded = amplitude < _FADED * self._usual_amplitude
            if self._proof <= 0 or deviation > _UNLOCK_BEAMWIDTHS or has_faded:
                self._unlock()
        else:
            is_proof = is_borne_out and deviation < _LOCK_BEAMWIDTHS and reading.taken_s >= self._gap_ended_s
            self._proof = self._proof + 1 if is_proof and self._is_in_reach else 0
            if self._proof == _PROOF_READINGS:
                was_finding, self.state, self._usual_amplitude = self.state == "finding", "locked", amplitude
                self._cause = None if was_finding else self._cause_of_outage()
                self._search = None
                self._remember_lock(reading.taken_s)
        if self.state != "locked":
            self._blocked = [*self._blocked[-15:], blocked]
            self._unexplained = [*self._unexplained[-100:], reading]
            if self.state != "finding":
                self.state = "blocked" if np.mean(self._blocked) > 0.5 else "lost"
            self._scatter(belief.count // 4, _FRESH_SHARE)
            self._search_region_in_turn()

    def _search_region_in_turn(self) -> None:
        """Start a search when the particles have had their turn, and hand them its posterior at its end."""
        if self._search is None:
            self._local_readings += 1
            if self._local_readings > _LOCAL_READINGS:
                self._search = RegionSearch(self._task, [])
        elif found := self._search.result():
            if self.state == "finding":  # later the receiver moves, so no one place would fit
                spread = self._acquisition.noise.spread * self._acquisition.unit
                self._was_found_poorly = self._search.fits_poorly(found, spread)
            belief, self._search, self._local_readings = self._filter, None, 0
            posterior = found.posterior
            centre, gain = posterior.cluster()
            # The particles cannot go to a receiver far outside the region, and would lock on its sidelobe.
            self._is_in_reach = belief.can_reach(found.best.point)
            drawn, amplitudes, _ = posterior.sample(2 * belief.count, self._rng)
            points, amplitudes = (
                posterior.points_in(drawn, self._rng),
                amplitudes * posterior.unit / self._acquisition.unit,
            )
            share = 1.0 if self.state == "finding" or gain > 0.8 else 0.5
            if share == 1:
                self._last, self._since_s = (centre, np.zeros(3)), belief.time_s
                self._usual_amplitude = float(np.median(amplitudes))
            belief.scatter(points, self._random_velocities(points), amplitudes, share)

    def _random_velocities(self, points: Reals) -> Reals:
        speeds_m_s = (
            _USUAL_SPEED_M_S * self._rng.standard_normal(points.shape) * self._rng.random((len(points), 1))
        )
        return self._filter.per_metre(np.clip(points, -1, [1, 1, np.inf])) * speeds_m_s

    def note_gap(self, now_s: float) -> None:
        """After a gap in the readings, only new ones can show where the receiver is."""
        self._proof, self._gap_ended_s = 0, now_s
        if self.state == "locked":
            self._unlock()

    def _unlock(self) -> None:
        self.state, self._proof, self._blocked, self._unexplained = "lost", 0, [], []
        self._local_readings = 0

    def _check_rescan(self, measured: float) -> None:
        """A wide beam that rivals the focused one shows that the lock is on a sidelobe, or a reflection."""
        focused = self._filter.amplitude * self._array.quantization_efficiency**0.5 + self._filter.direct
        if self.state == "locked" and measured > focused:
            self._unlock()
            self._last, self._since_s, self._usual_amplitude = None, self._filter.time_s, 2.5 * measured
            self._filter.noise, self._filter.misfit = self._acquisition.noise, 0.0
            self._scatter(self._filter.count, 1.0)
            self._search, self._is_in_reach, self._was_found_poorly = (
                RegionSearch(self._task, []),
                False,
                False,
            )

    @property
    def _fits_poorly(self) -> bool:
        least = max(_MISFIT_SHARE * self._filter.amplitude, 3 * self._acquisition.noise.spread)
        return self.state == "locked" and (self._was_found_poorly or self._filter.misfit > least**2)

    def _angle_deviation(self) -> float:
        """In beamwidths of angle."""
        return float((self._filter.bulk(self._filter.cloud.points)[1] * self._filter.resolving)[:2].max())

    def _cause_of_outage(self) -> State:
        """Blocked, if its early readings were far below what a receiver at the new place would have given."""
        belief, early = self._filter, self._unexplained[: len(self._unexplained) // 2 + 1]
        points = np.array([belief.mean(belief.ahead(reading.taken_s)) for reading in early])
        beams = np.concatenate([reading.beam.weights for reading in early])
        gain = np.mean(abs((self._array.response(points) * beams).sum(axis=1)) ** 2) / self._array.elements
        expected = self._usual_amplitude**2 * gain + belief.direct**2
        measured = np.mean([reading.power for reading in early]) / self._acquisition.unit**2
        were_aimed_there = expected > 0.03 * self._usual_amplitude**2  # sidelobes alone would prove nothing
        return "blocked" if were_aimed_there and measured - belief.noise.floor < 0.25 * expected else "lost"

    def _learn_noise(self, surprise: float) -> None:
        """Whatever the model leaves out counts as noise. The rest of each surprise is the motion's."""
        noise = self._filter.noise
        variance = 0.97 * noise.spread**2 + 0.03 * _NOISE_SHARE * min(surprise**2, 9 * noise.spread**2)
        self._filter.noise = Noise(noise.floor, max(math.sqrt(variance), self._acquisition.least_spread))

    def _remember_lock(self, time_s: float) -> None:
        belief = self._filter
        self._last = belief.mean(belief.cloud.points), belief.mean(belief.cloud.velocities)
        self._since_s = time_s

    def _scatter(self, count: int, share: float) -> None:
        """Fresh guesses, which reach farther in place and in level as the outage goes on."""
        belief, rng, out_s = self._filter, self._rng, self._filter.time_s - self._since_s
        points = self._task.region.at(rng.random((count, 3)), "inverse")
        velocities = np.zeros_like(points)
        if self._last is not None:
            point, velocity = self._last
            reach_m = 0.01 + _USUAL_SPEED_M_S * out_s * min(out_s, 1) / 2
            near = point + velocity * out_s * rng.uniform(0.5, 1.1, (count, 1))
            offsets_m = reach_m * rng.standard_normal((count, 3)) * rng.exponential(1, (count, 1))
            near += belief.per_metre(point) * offsets_m
            is_near = rng.random((count, 1)) > min(out_s / _EVERYWHERE_AFTER_S, 0.9) ** 2
            points, velocities = np.where(is_near, near, points), velocity * is_near
        velocities += self._random_velocities(points)
        span = min(0.2 + 0.4 * out_s, 2.5) if self._last is not None else min(0.4 + 0.2 * out_s, 2.5)
        amplitudes = self._usual_amplitude * np.exp(span * rng.uniform(-1, 0.7, count) * rng.random(count))
        belief.scatter(points, velocities, amplitudes, share)

    def aim(self, now_s: float, number: int) -> Aim:
        if self._search is not None:
            return Aim(self._search.next_beam(), self.state, None, self._cause)
        belief = self._filter
        ahead = belief.ahead(now_s + self._lead_s)
        middle, deviation = belief.bulk(ahead)
        deviations = deviation * belief.resolving
        beamwidth = self._array.geometry.beamwidth * (belief.resolving > 0)
        if self.state == "locked" or deviations[:2].max() < _UNLOCK_BEAMWIDTHS / 2:
            least, multiple, most = _STEP
            steps = np.clip(multiple * deviations, least, most) * _SIDES[number % len(_SIDES)]
            # Range shows only in a longer step, and from the side the aperture looks smaller.
            steps[2] = np.sign(steps[2]) * max(abs(steps[2]), _RANGE_STEP) / max(1 - middle[0] ** 2, 0.3)
            target = self._array.response(middle + steps * beamwidth).conj()
        else:
            snr = belief.amplitude**2 / (belief.noise.floor + belief.noise.spread**2)
            widest = max(snr / _LEAST_SNR, 1) ** (1 / max((belief.resolving[:2] > 0).sum(), 1))
            widths = deviations[:2] * self._rng.uniform(0.5, 2.2)
            widths = np.minimum(widths, min(widest, 0.3 * self._array.elements))
            chirp = chirp_phase(self._array, (widths * (widths > 1.3))[None])[0] * self._rng.choice([-1, 1])
            target = self._array.response(ahead[belief.draw()]).conj() * np.exp(1j * chirp)
        estimate = None
        if self.state == "locked":
            now = belief.ahead(now_s)
            estimate = Estimate.around(belief.mean(now), belief.deviation(now))
        if not belief.direct:
            beam = self._array.realise(target)
        else:  # in phase with the direct path, and a little to each side of that too
            phases = belief.cloud.phase + belief.cloud.phase_rate * (now_s + self._lead_s - belief.time_s)
            side = _PHASE_STEP_RAD * (1 if number % 3 == 0 else -0.5)
            phase = np.angle(belief.mean(np.exp(1j * phases))) + side
            beam = self._array.realise_in_phase(target * np.exp(1j * phase))
        if wide := self._rescan.beam_due(now_s, self._fits_poorly):
            return Aim(wide, self.state, estimate, self._cause, fits_poorly=True, focused=beam)
        return Aim(beam, self.state, estimate, self._cause, self._fits_poorly)


class _Rescan:
    """The lock may be on a sidelobe, so while the model fits poorly, play the wide beams now and then."""

    def __init__(self, beams: list[Beams]) -> None:
        self._beams, self._due = beams, list[Beams]()
        self._next_s, self._pause_s = -math.inf, _RESCAN_PAUSES_S[0]

    def has_asked(self, beam: Beams) -> bool:
        return any(beam is own for own in self._beams)

    def beam_due(self, now_s: float, fits_poorly: bool) -> Beams | None:
        if fits_poorly and not self._due and now_s > self._next_s:
            is_lasting = now_s < self._next_s + self._pause_s
            shortest_s, longest_s = _RESCAN_PAUSES_S
            self._pause_s = min(1.5 * self._pause_s, longest_s) if is_lasting else shortest_s
            self._due, self._next_s = self._beams.copy(), now_s + self._pause_s
        return self._due.pop() if self._due else None
