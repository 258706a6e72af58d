"""Visiting every place of a scan or an experiment.

A step is journalled once it is whole. The steps so far are verified at intervals, with the receiver at home.
"""

import math
import time
from abc import abstractmethod
from dataclasses import replace
from functools import cached_property
from typing import Any, TypeVar

import numpy as np

from nfhil.acquire.beamformer import Pair, trial_beams
from nfhil.acquire.rig import Reading, SignalLost, decibels, no_signal
from nfhil.campaign.route import estimate_s, in_travel_order, in_words, places_of
from nfhil.codebook.beams import Beams
from nfhil.engine.job import Job, JobSpec
from nfhil.engine.ledger import Ledger, Reference
from nfhil.inference.outcome import Outcome
from nfhil.model.geometry import Position
from nfhil.model.types import Reals
from nfhil.store import folder as folders
from nfhil.store.journal import Event, read_events
from nfhil.store.records import beam_fields, beam_from
from nfhil.store.tables import TableResult, finished_steps
from nfhil.strategies.protocol import Probes, Strategy, Task
from nfhil.strategies.runner import drive
from nfhil.warning import RunWarning

Table = TypeVar("Table", bound=TableResult)

_NOTABLE_DB = 1.0
_FEWEST_READINGS = 4  # of a step's beams together, since a reading costs little beside a move
_NOISE_DEVIATIONS = 4  # noise alone exceeds the weakest beam's amplitude by this about once in a million
_MOST_SILENCE = 0.4  # of the amplitude at home


class ScanLoop(Job[Table]):
    """A subclass says what to do at each place."""

    uses_positioner = True
    steps_per_place = 1

    def __init__(self, spec: JobSpec) -> None:
        super().__init__(spec, Ledger(spec.bench.array, chooses_references=False))
        assert spec.plan.campaign is not None and spec.bench.settings.positioner is not None
        self.campaign, self._positioner = spec.plan.campaign, spec.bench.settings.positioner
        self.places = places_of(self.campaign, self._positioner)
        self.steps: list[Event] = []
        self._checks: list[Event] = []  # one for each visit home; the first holds the reference beams
        self._checked_s, self._silence = 0.0, 0.0
        self._has_dropped_out = False
        self.home = self.start_place = self.choose_home()
        self._replay()

    def choose_home(self) -> Position:
        """Where the reference beam is read: a place with a good signal."""
        return min(
            self.places, key=lambda place: (math.hypot(place.angle_deg, place.elevation_deg), place.range_m)
        )

    @property
    @abstractmethod
    def readings_per_place(self) -> float:
        """Roughly, for the time estimate."""

    @abstractmethod
    def step(self, place: Position, which: int) -> dict[str, Any]:
        """The fields of its journal event: `rows`, and any `warnings`."""

    # What a step can use

    def repeated_powers(self, beams: Beams, stage: str) -> Reals:
        """Shape (passes, beams). Each is read at least twice, so that a loss of signal shows."""
        rows = np.arange(len(beams) * passes_over(len(beams))) % len(beams)
        powers = self.ledger.read(Probes(beams[rows], stage)).reshape(-1, len(beams))
        self._has_dropped_out |= self._drops_out(powers)
        return powers

    def search(self, strategy: Strategy, seed: list[int], budget: int | None) -> tuple[Outcome, Task]:
        task = replace(self.bench.task(seed, budget), is_coherent=self.ledger.rig.is_coherent)
        return drive(strategy, task, self.ledger.read)[0], task

    def focused_power(self, place: Position) -> float:
        """What a beam that is focused on `home` reads there, spread as in free space to this range."""
        return self._checks[0]["focused_power"] * (self.home.range_m / place.range_m) ** 2

    def designed_gains(self, beams: Beams, place: Position) -> Reals:
        """By the model, against a beam that is focused on `home`, with the spreading taken out."""

        def powers(beams: Beams, place: Position) -> Reals:
            strength = np.mean(abs(array.geometry.field(place.point)) ** 2)
            return strength * array.gain(beams.weights, place.point[None])[0].astype(float)

        array = self.bench.array
        return powers(beams, place) / powers(array.focus(self.home.point), self.home)

    # The loop

    def announce_start(self) -> None:
        places = list(dict.fromkeys(place for _, place in self._steps_left()))
        readings = self.readings_per_place * len(places)
        seconds = estimate_s(self.bench, [self.home, *places, self.home], readings + 2 * len(places) + 100)
        self.announce(
            f"{len(places):,} places and {readings:,.0f} readings will take about {in_words(seconds)}."
        )

    def progress(self) -> tuple[int, int | None, float | None]:
        return len(self.steps), len(self.places) * self.steps_per_place, None

    def measure(self) -> None:
        self._replay()
        self._discard_unsound_steps()
        self._check_at_home()
        for number, place in self._steps_left():
            if time.perf_counter() > self._checked_s + self._positioner.reference_every_s:
                self._check_at_home()
            self._take_step(number, place)
            self.announce("measuring")
        self._check_at_home()

    def _replay(self) -> None:
        journal = self.folder / folders.JOURNAL if self.folder else None
        events = [event for event in read_events(journal) if event["event"] != "reading"] if journal else []
        self.steps = finished_steps(events)
        self._checks = [event for event in events if event["event"] == "drift"]
        self._set_baseline()

    def _set_baseline(self) -> None:
        if self._checks:
            beam, power = beam_from(self._checks[0], self.bench.array), float(self._checks[-1]["power"])
            self.ledger.baseline = Reference(beam, Reading(power, pose=self.home))

    def _steps_left(self) -> list[tuple[int, Position]]:
        done, each = {step["number"] for step in self.steps}, self.steps_per_place
        numbers = {place: number for number, place in enumerate(self.places)}
        route = in_travel_order(self.places, self.home)
        steps = ((numbers[place] * each + which, place) for place in route for which in range(each))
        return [(number, place) for number, place in steps if number not in done]

    def _take_step(self, number: int, place: Position) -> None:
        ledger, first = self.ledger, self.ledger.count
        fields = self._witnessed_step(number, place)
        follows_sound_step = not self.steps or self.steps[-1].get("is_sound", True)
        if not fields["is_sound"] and follows_sound_step:
            ledger.rewind(first)
            self._require_signal_at_home()
            fields = self._witnessed_step(number, place)
        if any(self.campaign.elevation_deg):
            fields["rows"] = [row | {"elevation_deg": place.elevation_deg} for row in fields["rows"]]
        self.steps.append({"number": number, "readings": ledger.count, **fields})
        ledger.note("step", self.steps[-1])
        ledger.journal.sync()

    def _require_signal_at_home(self) -> None:
        """That tells a signal that has gone from a place that has little."""
        assert self.ledger.baseline is not None
        self.ledger.move_to(self.home)
        if not self._is_heard(self.ledger.level(self.ledger.baseline.beam).power, self.home):
            raise SignalLost(*no_signal().args)
        self._check_at_home()

    def _witnessed_step(self, number: int, place: Position) -> dict[str, Any]:
        """A null and a dead transmitter read alike, so a strong beam is read as a witness on each side."""
        ledger, self._has_dropped_out = self.ledger, False
        ledger.move_to(place)
        for witness in self._witnesses(place):
            (before,) = ledger.read_unrecorded(witness)
            if self._is_heard(before.power, place):
                break
        fields = self.step(place, number % self.steps_per_place)
        (after,) = ledger.read_unrecorded(witness)
        assert ledger.positioner is not None
        ledger.positioner.require_in_place()
        powers = np.array([[before.power], [after.power]])
        is_sound = self._is_heard(before.power, place) and not (
            self._has_dropped_out or self._drops_out(powers)
        )
        return fields | {"is_sound": is_sound, "witness": beam_fields(witness, 0) | {"power": after.power}}

    def _witnesses(self, place: Position) -> Beams:
        return Beams.join([self.bench.array.focus(place.point), self._trial_beams])

    @cached_property
    def _trial_beams(self) -> Beams:
        return trial_beams(self.bench.array, self.bench.region, 8)

    def _is_heard(self, power: float, place: Position) -> bool:
        return math.sqrt(power) > self._silence * min(self.home.range_m / place.range_m, 1)

    def _drops_out(self, powers: Reals) -> bool:
        """Whether a beam of powers (passes, beams) is clearly heard once, and 6 dB less another time."""
        lowest, highest = np.sqrt(powers.min(axis=0)), np.sqrt(powers.max(axis=0))
        return bool(((highest > 2 * self._silence) & (lowest < highest / 2)).any())

    def _discard_unsound_steps(self) -> None:
        """After a stop, no check has followed the last steps. They count up to one that still holds."""
        ledger = self.ledger
        unverified = [step for step in self.steps if step["readings"] > ledger.verified_count]
        if unverified:
            self._reference_beams()
        while unverified and not self._still_holds(unverified.pop()):
            self.steps.pop()
        if (count := self.steps[-1]["readings"] if self.steps else 0) < ledger.count:
            ledger.rewind(count)

    def _still_holds(self, step: Event) -> bool:
        """Whether its witness read as the model says it should, or else reads the same again."""
        place = self.places[step["number"] // self.steps_per_place]
        if "witness" in step:
            beam, power = beam_from(step["witness"], self.bench.array), step["witness"]["power"]
        else:  # before version 3
            (record,) = (each for each in self.ledger.records() if each.number == step["readings"] - 1)
            beam, power = record.beam, record.reading.power
        if not (step.get("is_sound", True) and self._is_heard(power, place)):
            return False
        expected = self.focused_power(place) * self.designed_gains(beam, place)[0]
        if abs(decibels(power) - decibels(expected)) < _NOTABLE_DB:
            return True
        self.ledger.move_to(place)
        return not self.ledger.level(beam).change_db(power)

    def _reference_beams(self) -> tuple[Pair, dict[str, Any]]:
        """At home: a strong beam and a weak one, and if they are new the fields that record them."""
        ledger, array, fields = self.ledger, self.bench.array, {}
        ledger.move_to(self.home)
        if self._checks:
            pair = Pair(beam_from(self._checks[0], array), beam_from(self._checks[0]["weak"], array))
        else:
            beams = self._witnesses(self.home)
            pair = Pair.of(beams, np.array([reading.power for reading in ledger.read_unrecorded(beams)]))
            fields = beam_fields(pair.strong, 0) | {"weak": beam_fields(pair.weak, 0)}
            fields["focused_power"] = ledger.level(beams[0]).power
        weak, strong = ledger.level(pair.weak), ledger.level(pair.strong)
        noise = math.sqrt(weak.power) + _NOISE_DEVIATIONS * max(weak.spread, strong.spread)
        self._silence = min(noise, _MOST_SILENCE * math.sqrt(strong.power))
        return pair, fields

    def _check_at_home(self) -> None:
        self.announce("reference")
        (strong, weak), fields = self._reference_beams()
        level = self.ledger.verify(strong, [weak, self.bench.array.null_beam(strong)])
        assert level is not None
        self._checks.append({"readings": self.ledger.count, "power": level.power, **fields})
        self.ledger.note("drift", self._checks[-1])
        self._set_baseline()
        self._checked_s = time.perf_counter()
        if (span_db := np.ptp([decibels(check["power"]) for check in self._checks])) >= _NOTABLE_DB:
            self.ledger.warn(RunWarning("drift", change_db=f"{span_db:.1f}"))

    def common_fields(self, *own: RunWarning) -> dict[str, Any]:
        """What every table's result has."""
        warnings = [RunWarning.from_json(each) for step in self.steps for each in step.get("warnings", ())]
        if unsound := [step["number"] for step in self.steps if not step.get("is_sound", True)]:
            place = self.places[unsound[0] // self.steps_per_place]
            warnings.append(RunWarning("signal-unconfirmed", count=len(unsound), **vars(place)))
        return self.warning_fields(*warnings, *own) | {"run_dir": self.folder}


def passes_over(beams: int) -> int:
    return max(math.ceil(_FEWEST_READINGS / beams), 2)
