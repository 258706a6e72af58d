"""Visiting every place of a campaign.

A step is journalled once it is whole, and is then never taken again.
"""

import time
from abc import ABC, abstractmethod
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

import numpy as np

from nfhil.acquire.rig import Rig, StartAgain, decibels
from nfhil.acquire.trial_beams import Pair, trial_beams
from nfhil.campaign.route import estimate_s, in_travel_order, in_words, places_of
from nfhil.campaign.station import Station
from nfhil.codebook.beams import Beams
from nfhil.engine.equipment import Equipment
from nfhil.engine.interrupts import undisturbed
from nfhil.engine.opening import open_positioner
from nfhil.engine.recorder import Observer, Progress, Recorder
from nfhil.engine.running import CONDEMNING, Job, Running
from nfhil.model.geometry import Position
from nfhil.store import folder as folders
from nfhil.store.journal import Event, read_events
from nfhil.store.records import beam_fields, beam_from
from nfhil.store.tables import TableResult, finished_steps

_FRESH_STARTS = 2
_NOTABLE_DRIFT_DB, _RESCALED_FROM_DB = 1.0, 0.5


class Campaign(ABC):
    """What to do at each place."""

    steps_per_place = 1

    def __init__(self, job: Job) -> None:
        assert job.plan.campaign is not None and job.bench.settings.positioner is not None
        self.job, self.bench, self.spec = job, job.bench, job.plan.campaign
        self.places = places_of(self.spec.angle_deg, self.spec.range_m, job.bench.settings.positioner)

    @property
    def home(self) -> Position:
        """Where the reference beam is read: a place with a good signal."""
        return min(self.places, key=lambda place: (abs(place.angle_deg), place.range_m))

    @property
    @abstractmethod
    def readings_per_place(self) -> float:
        """Roughly, for the time estimate."""

    @abstractmethod
    def step(self, station: Station, place: Position, which: int, reference: Event) -> dict[str, Any]:
        """The fields of its journal event: `rows`, and any `warnings`."""

    @abstractmethod
    def result(self, steps: list[Event], **common: Any) -> TableResult: ...


class Tour:
    def __init__(self, campaign: Campaign, equipment: Equipment, observer: Observer | None) -> None:
        self._campaign, self._equipment, self._observer = campaign, equipment, observer
        self._recorder = Recorder(None)
        self._running = Running(campaign.job, equipment, self._recorder)
        self._steps: list[Event] = []
        self._references: list[Event] = []
        self._referred_s, self._restarts = 0.0, 0

    def run(self) -> TableResult:
        job = self._campaign.job
        if job.resumes and job.folder is not None:
            events = [
                event for event in read_events(job.folder / folders.JOURNAL) if event["event"] != "reading"
            ]
            self._steps, self._references = (
                finished_steps(events),
                [event for event in events if event["event"] == "drift"],
            )
        places = list(dict.fromkeys(place for _, place in self._left()))
        home, readings = self._campaign.home, self._campaign.readings_per_place * len(places)
        seconds = estimate_s(job.bench, [home, *places, home], readings + 100)
        self._tell(
            f"{len(places):,} places and {readings:,.0f} readings will take about {in_words(seconds)}.", 0
        )
        return self._running.run(self._measure, self._result)

    def _result(self, warnings: list[str]) -> TableResult:
        of_steps = (text for step in self._steps for text in step.get("warnings", ()))
        told = list(dict.fromkeys([*of_steps, *warnings, *self._recorder.unclosed]))
        return self._campaign.result(self._steps, warnings=told, run_dir=self._running.folder)

    def _left(self) -> list[tuple[int, Position]]:
        campaign, done = self._campaign, {step["number"] for step in self._steps}
        each, numbers = (
            campaign.steps_per_place,
            {place: number for number, place in enumerate(campaign.places)},
        )
        route = in_travel_order(campaign.places, campaign.home)
        steps = ((numbers[place] * each + which, place) for place in route for which in range(each))
        return [(number, place) for number, place in steps if number not in done]

    def _measure(self, rig: Rig) -> list[str]:
        with self._station(rig) as station:
            self._rewind(self._steps[-1]["readings"] if self._steps else 0)
            fresh_starts = 0
            while True:
                try:
                    self._visit_the_rest(station)
                    break
                except StartAgain as reason:
                    if (fresh_starts := fresh_starts + 1) > _FRESH_STARTS + len(self._references):
                        raise
                    self._recorder.warnings.append(
                        f"{reason.cause} The places since the last reference were taken again."
                    )
                    self._back_to_last_reference()
                except CONDEMNING:
                    self._back_to_last_reference()
                    raise
        if self._equipment.simulation is None:
            self._recorder.warnings += self._campaign.bench.real_use_warnings()
        return [*self._recorder.warnings, *rig.warnings, *self._drift_warnings()]

    @contextmanager
    def _station(self, rig: Rig) -> Iterator[Station]:
        """Whatever goes wrong, the motion is held first; the board is parked after that."""
        with open_positioner(self._running.reached, self._equipment, self._recorder.note) as positioner:
            try:
                yield Station(self._campaign.bench, rig, positioner, self._recorder)
            except BaseException as error:
                with undisturbed():
                    if words := positioner.hold():
                        error.add_note(words)
                raise

    def _visit_the_rest(self, station: Station) -> None:
        settings = self._campaign.bench.settings.positioner
        assert settings is not None
        self._refer(station, rescale=True)
        for number, place in self._left():
            if time.perf_counter() > self._referred_s + settings.reference_every_s:
                self._refer(station)
            while not self._take_step(station, number, place):
                self._refer(station, rescale=True)
            self._tell("measuring", len(self._steps))
        self._refer(station)

    def _take_step(self, station: Station, number: int, place: Position) -> bool:
        """False if the radio restarted meanwhile, perhaps with another gain."""
        first, which = self._recorder.count, number % self._campaign.steps_per_place
        station.move_to(place)
        fields = self._campaign.step(station, place, which, self._references[0])
        station.positioner.require_in_place()
        if station.rig.restarts != self._restarts:
            self._rewind(first)
            return False
        step = {"number": number, "readings": self._recorder.count, **fields}
        self._recorder.note("step", step)
        self._recorder.sync()
        self._steps.append(step)
        return True

    def _refer(self, station: Station, *, rescale: bool = False) -> None:
        """Go home, show that the power follows the beam, and read the reference beam."""
        array, home, rig = station.bench.array, self._campaign.home, station.rig
        self._tell("reference", len(self._steps))
        station.move_to(home)
        rig.prepare()
        fields: dict[str, Any] = {"readings": self._recorder.count}
        if self._references:
            beam, weak = beam_from(self._references[0], array), beam_from(self._references[0]["weak"], array)
        else:
            beams = Beams.join([array.focus(home.point), trial_beams(station.bench, 8)])
            powers = np.array([reading.power for reading in rig.read(beams, 0)])
            beam, weak = Pair.of(beams, powers)
            fields |= beam_fields(beam, 0) | {
                "weak": beam_fields(weak, 0),
                "focused_power": rig.level(beams[0]).power,
            }
        level = rig.verify(beam, [weak, array.null_beam(beam)], None)
        assert level is not None
        rig.leave(beam)  # which reads it back
        station.positioner.require_in_place()
        if rescale and self._references:
            earlier = self._references[-1]["power"] / station.scale
            if change_db := level.change_db(earlier, _RESCALED_FROM_DB):
                station.scale *= earlier / level.power
                self._recorder.warnings.append(
                    f"After a break the level was {change_db:+.1f} dB from before, so later readings were "
                    f"scaled to match."
                )
        fields["power"] = level.power * station.scale
        self._recorder.note("drift", fields)
        self._references.append(fields)
        self._referred_s, self._restarts = time.perf_counter(), rig.restarts

    def _back_to_last_reference(self) -> None:
        """The bench was last shown to be sound there."""
        self._rewind(self._references[-1]["readings"] if self._references else 0)

    def _rewind(self, count: int) -> None:
        self._steps = [step for step in self._steps if step["readings"] <= count]
        if self._campaign.job.resumes or self._recorder.count > count:
            self._recorder.rewind(count)

    def _drift_warnings(self) -> list[str]:
        span_db = float(np.ptp([decibels(reference["power"]) for reference in self._references]))
        if span_db < _NOTABLE_DRIFT_DB:
            return []
        return [
            f"The reference beam drifted by {span_db:.1f} dB, so early and late places do not compare well."
        ]

    def _tell(self, stage: str, done: int) -> None:
        if self._observer is not None:
            self._observer(
                Progress(stage, done, len(self._campaign.places) * self._campaign.steps_per_place, None)
            )
