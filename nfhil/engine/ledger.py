"""Which readings count, and on what scale. docs/architecture.md explains the segments.

The journal is the ledger's log: each change is an event, which `_apply` acts on alike when it happens and
when a run resumes.
"""

import cmath
import math
from collections.abc import Callable, Iterator
from dataclasses import dataclass, field, replace
from functools import partial
from itertools import groupby, repeat
from operator import attrgetter
from typing import Any, NamedTuple

import numpy as np

from nfhil.acquire.rig import Level, Reading, Rig, SetUpChanged, decibels, no_signal, retaking, with_retakes
from nfhil.codebook.beams import Beams
from nfhil.codebook.frontend import FrontEnd
from nfhil.devices.boards.tiled_board import TilePart
from nfhil.devices.positioners.driver import PositionerDriver
from nfhil.engine.silent_tiles import silent_tiles
from nfhil.errors import SignalError
from nfhil.inference.outcome import Estimate
from nfhil.model.geometry import Position
from nfhil.store.journal import MALFORMED, Event, Journal, damaged
from nfhil.store.records import Record, beam_fields, beam_from, read_records
from nfhil.strategies.protocol import Probes
from nfhil.warning import WORDS, RunWarning

_RESCALED_FROM_DB = 0.5  # slow AGC, too, may leave no more of a trace than this
_AGREEMENT_DB = 1.5
_OUTDONE_DB, _LOST_BEAM_DB, _LOST_SIGNAL_DB = 3.0, 6.0, 10.0
_LATEST_READINGS, _EARLY_READINGS = 4, 8
_MOST_ON_CACHED_TIMING = 64  # readings: as many as take about as long as a set-up
_KEEP_STILL = "Keep the receiver and the room still, and start a new run."
_POWER = attrgetter("reading.power")


class Reference(NamedTuple):
    """A beam that was read earlier, and can be read again to see whether anything has changed."""

    beam: Beams
    reading: Reading


@dataclass
class Segment:
    """A run of raw readings under one set-up. It is open until it is verified; a rejected one is removed."""

    first: int  # the number of its first reading
    gain: complex = 1  # puts its raw fields on the run's scale and phase reference
    is_verified: bool = False
    cached_timing: dict[str, float] | None = None  # an earlier run's, which no measurement has confirmed yet
    is_whole_band: bool = False
    baseline: Reference | None = None  # a strong beam from before its readings, which shows drift
    strongest: list[Record] = field(default_factory=list)
    latest: list[Record] = field(default_factory=list)
    warnings: dict[str, RunWarning] = field(default_factory=dict)  # the latest of each code


class Ledger:
    """Between a job and its rig. Every reading that it gives is on the run's one scale.

    With `chooses_references`, it ties segments by beams that the job has read. A job whose receiver moves on
    cannot read those again, so it sets `baseline` itself, or goes without. With `may_use_cache`, it starts at
    once on the timing of the bench's last run, so `verify` must follow the readings.
    """

    rig: Rig

    def __init__(
        self, array: FrontEnd, *, chooses_references: bool = True, may_use_cache: bool = False
    ) -> None:
        self.journal = Journal()
        self.positioner: PositionerDriver | None = None
        self.tiles: list[TilePart] = []
        self.baseline: Reference | None = None
        self.count = 0  # of the readings that count so far
        self.board_identity = ""
        self.tell: Callable[[str], None] = lambda words: None  # shows the user a notice at once
        self.has_worked = False  # whether the bench has been found to work since the run last stopped
        self._array, self._chooses_references = array, chooses_references
        self._segments = [Segment(0)]
        self._place: Position | None = None
        self._has_moved = False  # away from where the rig was set up, and its strong beam chosen
        self._tone_hz: float | None = None
        self._is_tied, self._is_void, self._may_use_cache = False, False, may_use_cache

    # The log

    def note(self, kind: str, fields: dict[str, Any]) -> None:
        if kind == "warning" and RunWarning.from_json(fields) in self._segments[-1].warnings.values():
            return
        self.journal.write(kind, fields)
        self._apply(kind, fields)
        if kind == "notice":
            self.tell(fields["words"])

    def warn(self, warning: RunWarning) -> None:
        self.note("warning", warning.to_json())

    @property
    def warnings(self) -> list[RunWarning]:
        return list(
            {code: each for segment in self._segments for code, each in segment.warnings.items()}.values()
        )

    def records(self) -> Iterator[Record]:
        """The readings that count so far, in order."""
        path = self.journal.path
        return read_records(path, self._array, path.stat().st_size) if path and self.count else iter(())

    def restore(self) -> None:
        """Become the ledger that wrote the journal. If its run was refused, the open segments go."""
        for number, event in enumerate(self.journal.events(), 1):
            try:
                self._apply(event["event"], event)
            except MALFORMED:
                raise damaged(self.journal.path, f"line {number}") from None
        if self._is_void:
            self.reject("The earlier readings failed their check, and had to be taken afresh.")

    def _apply(self, kind: str, event: Event) -> None:
        segment = self._segments[-1]
        match kind:
            case "reading":
                self._count(Record.from_json(event, self._array))
                segment.is_whole_band |= self.count == 1 and "taken" not in event
            case "segment" | "resume":
                if self.count == segment.first:
                    segment.cached_timing = None  # no reading went by it
                self._segments.append(Segment(self.count, segment.gain))
            case "verified" | "drift":  # before version 3, a scan's check at home wrote only the latter
                for each in self._segments:
                    each.is_verified, each.cached_timing = True, None
                self._segments.append(Segment(self.count, segment.gain))
            case "rewind":
                self._forget_from(int(event["n"]), whole_segments="cause" in event)
            case "rescale":
                segment.gain = cmath.rect(math.sqrt(event["scale"]), math.radians(event.get("phase_deg", 0)))
            case "baseline":
                segment.baseline = Reference(beam_from(event, self._array), Reading(float(event["power"])))
            case "signal":
                self._tone_hz = event.get("tone_hz")
            case "timing" if event.get("remembered"):
                segment.cached_timing = {
                    key: float(event[key]) for key in ("guard_s", "earliest_s", "window_s")
                }
                segment.cached_timing |= {} if self._tone_hz is None else {"tone_hz": float(self._tone_hz)}
            case "verification":
                segment.cached_timing = None
            case "warning":
                segment.warnings[event["code"]] = RunWarning.from_json(event)
            case "unclosed":
                segment.warnings[f"{event['device']}-unclosed"] = RunWarning(
                    "device-unclosed", cause=event["cause"]
                )
            case "board":
                self.board_identity = event["identity"]
            case "end":
                self._is_void |= bool(event.get("readings_void"))

    def _count(self, record: Record) -> None:
        self.count += 1
        segment = self._segments[-1]
        if record.reading.clipped:
            segment.warnings["clipping"] = RunWarning("clipping")
        if self._chooses_references:
            if record.reading.pose != self.last_pose and self.count > 1:
                self._leave_references()
            segment.strongest = sorted([*segment.strongest, record], key=_POWER)[-2:]
            segment.latest = [*segment.latest, record][-_LATEST_READINGS:]

    def _leave_references(self) -> None:
        """The receiver has moved on, so from now on segments are tied by what was read at its new place."""
        self._has_moved = True
        for segment in self._segments:
            segment.baseline, segment.strongest, segment.latest = None, [], []

    @property
    def last_pose(self) -> Position | None:
        """That of the latest reading that can serve as a reference."""
        return next(
            (segment.latest[-1].reading.pose for segment in self._segments[::-1] if segment.latest), None
        )

    def _forget_from(self, number: int, *, whole_segments: bool) -> None:
        self.count, self._is_void = number, False
        self._has_moved &= number > 0
        if whole_segments:
            kept = [segment for segment in self._segments if segment.first < number]
            self._segments = [*kept, Segment(number, kept[-1].gain if kept else 1)]
        for segment in self._segments:
            segment.first = min(segment.first, number)
            segment.strongest = [record for record in segment.strongest if record.number < number]
            segment.latest = [record for record in segment.latest if record.number < number]

    # Reading

    def move_to(self, place: Position | None) -> None:
        if self.positioner is not None and place is not None:
            self.positioner.move_to(place)
            self._place = place

    @property
    def pose(self) -> Position | None:
        """Where the positioner says that it is."""
        return None if self.positioner is None else self.positioner.pose

    def read(self, probes: Probes, on_record: Callable[[Record], None] = lambda _: None) -> np.ndarray:
        """The probes' powers, or their fields if they ask for those. All are on disk when this returns."""
        readings, self.rig.while_waiting = [], probes.while_waiting
        try:
            for row, reading in enumerate(self._read_in_place(probes)):
                aim = None if probes.points is None else Estimate.at(probes.points[row])
                on_record(self.record(probes.stage, probes.beams[row], reading, aim))
                readings.append(reading)
        finally:
            self.rig.while_waiting = None
        self.journal.sync()
        if self._segments[-1].cached_timing and self.count >= _EARLY_READINGS and not self._baseline():
            strongest = self._references()[0]  # there was no set-up to give a baseline
            self._note_baseline(strongest.beam, strongest.reading.power)
        return values_of(readings, probes)

    def _read_in_place(self, probes: Probes) -> Iterator[Reading]:
        beams = probes.beams
        for place, rows in groupby(probes.places or repeat(self._place, len(beams))):
            count = len(list(rows))
            self.move_to(place)
            yield from self.read_unrecorded(beams[:count])
            beams = beams[count:]

    def record(self, stage: str, beam: Beams, reading: Reading, aim: Estimate | None = None) -> Record:
        record = Record(self.count, stage, beam, reading, aim)
        if self.journal.path is not None:
            self.journal.write("reading", record.to_json())
        self._count(record)
        return record

    def read_unrecorded(self, beams: Beams) -> Iterator[Reading]:
        first = self.count

        def attempt(done: int, careful: bool) -> Iterator[Reading]:
            self._get_ready(len(beams) - done)
            is_at_baseline = self._chooses_references and (not self.count or self.pose == self.last_pose)
            if self.rig.fading_db and is_at_baseline and (baseline := self._baseline()):
                raw_power = baseline.reading.power / abs(self._segments[-1].gain) ** 2
                return self.rig.read_levelled(beams[done:], baseline.beam, raw_power, careful=careful)
            return self.rig.read(beams[done:], first + done, careful=careful)

        for reading, retakes in with_retakes(attempt, self.note):
            yield replace(self._on_scale(reading), retakes=retakes)

    def stream(self, beams: Iterator[Beams]) -> Iterator[tuple[Beams, Reading]]:
        """Play each beam as soon as it can, without waiting for readings. An invalid one is left out."""

        def attempt(done: int, careful: bool) -> Iterator[tuple[Beams, Reading]]:
            self._get_ready()
            return self.rig.stream(beams, careful=careful)

        for (beam, reading), _ in with_retakes(attempt, self.note):
            yield beam, self._on_scale(reading)

    def clock(self) -> float:
        return self.rig.clock()

    def level(self, beam: Beams) -> Level:
        """Several unrecorded readings of one beam."""

        def attempt() -> Level:
            self._get_ready()
            return self._level(beam)

        return retaking(attempt, self.note)

    def leave(self, beam: Beams) -> None:
        retaking(partial(self.rig.leave, beam), self.note)

    def _level(self, beam: Beams, place: Position | None = None) -> Level:
        self.move_to(place)
        return Level.of([self._on_scale(reading) for reading in self.rig.repeat(beam)])

    def _on_scale(self, raw: Reading) -> Reading:
        if raw.clipped:
            self.warn(RunWarning("clipping"))
        return replace(raw.scaled(self._segments[-1].gain), pose=self.pose)

    # Opening a segment, and tying it to the others

    def prepare(self) -> None:
        """Set the rig up, if that is due."""
        retaking(self._get_ready, self.note)

    def _get_ready(self, upcoming: int = 0) -> None:
        """Get ready for so many readings."""
        rig = self.rig
        if not (self._is_tied and rig.is_ready):
            self._open_segment()
        segment = self._segments[-1]
        if segment.cached_timing and self.count + upcoming - segment.first > _MOST_ON_CACHED_TIMING:
            rig.confirm_cached_timing()
        if self._chooses_references and rig.pair is not None and not (self._baseline() or self._has_moved):
            self._fading_db(rig.pair.strong, has_moved=False)
            self._note_baseline(rig.pair.strong, self._level(rig.pair.strong).power)

    def _open_segment(self) -> None:
        """A resume, a restart of the radio and a change of gain are all the same event."""
        self._is_tied, rig, place = False, self.rig, self._place
        if self._segments[-1].cached_timing and not rig.is_ready:
            raise SetUpChanged("The radio restarted before its delay was confirmed.", "Keep it running.")
        if self.count > self._segments[-1].first:
            self.note("segment", {"n": self.count})
        rig.reads_whole_band = self._segments[0].is_whole_band
        if self._may_use_cache:
            self._may_use_cache = False
            rig.use_cached_timing()
        if not rig.is_ready:
            rig.set_up()
        if references := self._references():
            self._tie(references)
            self.move_to(place)
        self._is_tied = self.has_worked = True

    def _baseline(self) -> Reference | None:
        return self.baseline or next(
            (segment.baseline for segment in self._segments if segment.baseline), None
        )

    def _note_baseline(self, beam: Beams, power: float) -> None:
        self.note("baseline", beam_fields(beam, 0) | {"power": power})

    def _references(self) -> list[Reference]:
        """The two strongest readings, the strongest of the last few, which shows a late loss of signal, and
        the baseline, whose wide beam does not fall with them when the receiver has moved."""
        strongest = sorted((each for segment in self._segments for each in segment.strongest), key=_POWER)
        latest = [each for segment in self._segments for each in segment.latest][-_LATEST_READINGS:]
        records = dict.fromkeys([*strongest[::-1][:2], *sorted(latest, key=_POWER)[-1:]])
        references = [Reference(record.beam, record.reading) for record in records]
        return [*references, *filter(None, [self._baseline()])]

    def _tie(self, references: list[Reference]) -> None:
        """A new gain or phase changes every beam alike, and can be undone. A new scene does not."""
        levels = [self._level(beam, reading.pose) for beam, reading in references]
        spread = math.sqrt(np.mean([level.spread**2 for level in levels]))  # each alone has too few readings
        pairs = [(replace(now, spread=spread), was) for now, (_, was) in zip(levels, references, strict=True)]
        when = "when the radio restarted" if self.has_worked else "since the run stopped"
        change_db = 0.0

        def differ_by(notable_db: float, common_db: float = 0.0) -> bool:
            return any(now.change_db(was.power * 10 ** (common_db / 10), notable_db) for now, was in pairs)

        fading_db = self._fading_db(references[-1].beam, has_moved=differ_by(_RESCALED_FROM_DB))
        if differ_by(_RESCALED_FROM_DB + fading_db):
            changes_db = [decibels(now.power) - decibels(was.power) for now, was in pairs]
            change_db = changes_db[0]
            if change_db < -_LOST_SIGNAL_DB and not self.rig.hears_signal:
                raise no_signal()
            differ = differ_by(_AGREEMENT_DB + 2 * fading_db, change_db)
            # Cached timing that is wrong could pass for a new gain.
            if differ or self._segments[-1].cached_timing or self._has_new_strongest(levels[-1]):
                raise SetUpChanged(
                    f"The set-up has changed {when}: beams that were read before now differ by "
                    f"{min(changes_db):+.1f} to {max(changes_db):+.1f} dB.",
                    _KEEP_STILL,
                )
            self.warn(RunWarning("rescaled", when=when, change_db=change_db))
        phase = _phase_change(pairs) if self.rig.is_coherent else 0.0
        if change_db or phase:
            gain = self._segments[-1].gain / cmath.rect(10 ** (change_db / 20), phase)
            fields = {"scale": abs(gain) ** 2, "phase_deg": math.degrees(cmath.phase(gain))}
            self.note("rescale", {"change_db": change_db, **fields})

    def _has_new_strongest(self, baseline: Level) -> bool:
        """References that all aim at one place fall alike when the receiver leaves it."""
        pair = self.rig.pair
        if pair is None or not self._chooses_references or not self._baseline():
            return False
        return self._level(pair.strong).change_db(baseline.power, _LOST_BEAM_DB) > 0

    # Verifying and rejecting

    def verify(
        self, best: Beams, weak_beams: list[Beams], earlier_power: float | None = None
    ) -> Level | None:
        """Show that the power follows a switch from `best` to a weak beam, and leave `best` on the board.

        All readings so far are then verified. Gives the level of `best`, if the rig may read it.
        """
        level = self._final_check(best, weak_beams, earlier_power) if self.rig.checks_beams else None
        if not all(map(self.rig.agrees_with, filter(None, (each.cached_timing for each in self._segments)))):
            raise SetUpChanged(
                "The earlier readings went by a signal or a delay that the bench no longer has, and had to "
                "be taken afresh.",
                _KEEP_STILL,
            )
        self.leave(best)
        if self.positioner is not None:
            self.positioner.require_in_place()
        self.note("verified", {"n": self.count})
        return level

    def _final_check(self, best: Beams, weak_beams: list[Beams], earlier_power: float | None) -> Level:
        self.prepare()
        baseline = self._baseline()
        compared = [(self.level(baseline.beam), baseline.reading.power)] if baseline else []
        try:
            self.rig.confirm(best, weak_beams)
        except SignalError as error:
            if not isinstance(error, SetUpChanged) and RunWarning("clipping") in self.warnings:
                raise SignalError(*WORDS["clipping"]) from error
            raise
        level = self.level(best)
        if baseline and (excess_db := compared[0][0].change_db(level.power, _OUTDONE_DB)) > 0:
            self.warn(RunWarning("missed-receiver", excess_db=excess_db))
        compared += [(level, earlier_power)] if earlier_power else []
        has_moved = any(now.change_db(before, _RESCALED_FROM_DB) for now, before in compared)
        fading_db = self._fading_db(best, has_moved)
        if has_moved and not fading_db:
            self.rig.require_fixed_gain(best)
        if earlier_power and (change_db := level.change_db(earlier_power, _LOST_BEAM_DB + fading_db)) < 0:
            self.rig.require_fixed_gain(best)  # a second look, before the room is blamed for slow AGC
            raise SignalError(
                f"The best beam now reads {-change_db:.0f} dB less than it did in the search.",
                f"Something moved or interfered. {_KEEP_STILL}",
            )
        changes_db = (now.change_db(before, _AGREEMENT_DB + 2 * fading_db) for now, before in compared)
        if drift_db := next(filter(None, changes_db), None):
            self.warn(RunWarning("drift", change_db=f"{drift_db:+.1f}"))
        if silent := silent_tiles(self._array, self.tiles, best, level, self.level):
            self.warn(RunWarning("tile-silent", boards=" and ".join(silent)))
        return level

    def _fading_db(self, strong: Beams, has_moved: bool) -> float:
        """By this much, two readings of one beam may differ for no other reason."""
        self.rig.look_for_fading(strong, has_moved=has_moved)
        if self.rig.fading_db:
            self.warn(RunWarning("fading", swing_db=self.rig.fading_db))
        return self.rig.fading_db

    @property
    def verified_count(self) -> int:
        """How many readings outlast a rejection. Those that are tied to each other fall together."""
        if self._chooses_references:
            return 0
        return next(segment.first for segment in self._segments if not segment.is_verified)

    def reject(self, cause: str, *, is_told: bool = True) -> None:
        """The open segments stay in the journal, and no longer count."""
        current = self._segments[-1]
        self.note(
            "rewind", {"n": current.first if current.cached_timing else self.verified_count, "cause": cause}
        )
        if is_told and not current.cached_timing:  # timing that is out of date is no fault of the bench
            part = "search" if self._chooses_references else "scan since the last reference"
            self.warn(RunWarning("started-afresh", cause=cause, part=part))
        self.rig.drop_cached_timing()
        self._is_tied = self._may_use_cache = False

    def rewind(self, count: int) -> None:
        """Readings from this number on are about to be taken again, on a bench that is as it was."""
        self.note("rewind", {"n": count})


def values_of(readings: list[Reading], probes: Probes) -> np.ndarray:
    return np.array([reading.field if probes.wants_fields else reading.power for reading in readings])


def _phase_change(pairs: list[tuple[Level, Reading]]) -> float:
    """How far a coherent meter's phase reference has moved, in radians; 0 if that may be noise."""
    overlap = sum(now.field * was.field.conjugate() for now, was in pairs if was.field is not None)
    phase = cmath.phase(overlap)
    return phase if abs(phase) * math.sqrt(abs(overlap)) > 3 * pairs[0][0].spread else 0.0
