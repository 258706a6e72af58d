"""Judges each reading of a run in this process by the virtual bench's record of which beam made its samples.

It takes no time and no index from nfhil. Noise makes every sample unique, so the values that a reading was
made from are looked up among those that the bench served.
"""

from collections.abc import Iterator
from contextlib import ExitStack
from typing import NamedTuple, Self
from unittest import mock

import numpy as np

import nfhil
from nfhil.acquire.meter_rig import MeterRig
from nfhil.acquire.rig import Reading
from nfhil.acquire.stream.stream_rig import StreamRig
from nfhil.devices.radio.samples import samples_of
from nfhil.sim.air import Record, Served, State
from nfhil.sim.channel import moved
from nfhil.sim.devices.meter import INTERCEPT_DBM
from nfhil.sim.devices.pluto import VirtualPluto
from nfhil.sim.lab import VirtualLab
from nfhil.store.records import Record as Measurement
from nfhil.store.records import read_records

_POSE_DEG, _POSE_M = 0.05, 0.002


class _Source(NamedTuple):
    """One of these says where a reading came from."""

    window: np.ndarray | None = None
    span_s: tuple[float, float] | None = None


class Witness:
    def __init__(self, lab: VirtualLab) -> None:
        self._lab, self._sources = lab, dict[float, _Source]()  # by the reading's time, as a name for it
        self._record = lab.air.record = Record()
        lab.air.change()

    def __enter__(self) -> Self:
        from_stream, from_meter = StreamRig._reading, MeterRig._measure

        def of_stream(rig: StreamRig, shot, span) -> Reading:
            return self._noted(from_stream(rig, shot, span), _Source(window=span.samples.ravel()))

        def of_meter(rig: MeterRig) -> Reading:
            reading = from_meter(rig)
            return self._noted(reading, _Source(span_s=self._meter_span_s(reading.power)))

        self._patches = ExitStack()
        self._patches.enter_context(mock.patch.object(StreamRig, "_reading", of_stream))
        self._patches.enter_context(mock.patch.object(MeterRig, "_measure", of_meter))
        return self

    def __exit__(self, *_: object) -> None:
        self._patches.close()

    def _noted(self, reading: Reading, source: _Source) -> Reading:
        self._sources[round(reading.taken_s, 6)] = source
        return reading

    def _meter_span_s(self, power: float) -> tuple[float, float] | None:
        """A Pluto makes each buffer when it is asked for, and an analyser's value is its own name."""
        is_pluto = isinstance(self._lab.meter, VirtualPluto)
        profile = self._lab.bench.meter_profile
        if profile is not None and profile.reply.unit == "db":  # such a meter has a scale of its own
            power *= 10 ** (INTERCEPT_DBM / 10)
        for served in reversed(self._record.served):
            if is_pluto or abs(served.values[0] / power - 1) < 1e-7:
                return served.times_s[0], served.times_s[-1]
        return None

    def misread(self, run: nfhil.Run) -> list[int]:
        """The numbers of the readings that have any sample from another beam, or from another place."""
        return [
            measurement.number
            for measurement, choices in self._states(run)
            if not any(
                all(self._is_as_recorded(state, measurement) for state in states) for states in choices
            )
        ]

    def losses_db(self, run: nfhil.Run) -> list[float]:
        """Each reading's beam against the best one, for where the receiver then was."""
        bench, channel = self._lab.bench, self._lab.air.channel
        return [
            moved(bench, channel, choices[0][0].receiver).loss_db(measurement.beam.weights[0], bench.array)
            for measurement, choices in self._states(run)
        ]

    def _states(self, run: nfhil.Run) -> Iterator[tuple[Measurement, list[list[State]]]]:
        """Each reading, with the bench's states during each stretch of time that it may be from."""
        stream = self._stream()
        for measurement in read_records(run.folder / "journal.jsonl", self._lab.air.array):
            source = self._sources[measurement.reading.taken_s]
            spans_s = (
                filter(None, [source.span_s]) if source.window is None else _spans_s(stream, source.window)
            )
            yield measurement, [self._record.states_between(*span_s) for span_s in spans_s]

    def _stream(self) -> Served:
        settings, times_s, samples = self._lab.bench.settings.receiver, [np.zeros(0)], [np.zeros(0)]
        for served in self._record.served.copy() if settings else ():
            if not np.isnan(served.values).any():
                samples.append(samples_of(served.values, settings))
                times_s.append(served.times_s.repeat(len(samples[-1]) // len(served.times_s)))
        return Served(np.concatenate(times_s), np.concatenate(samples).astype(np.complex64))

    def _is_as_recorded(self, state: State, measurement: Measurement) -> bool:
        air, beam, pose = self._lab.air, measurement.beam, measurement.reading.pose
        if pose and abs(pose.angle_deg - state.receiver.angle_deg) > _POSE_DEG:
            return False
        if pose and abs(pose.range_m - state.receiver.range_m) > _POSE_M:
            return False
        if not np.array_equal(state.codes[: beam.codes.shape[1]], beam.codes[0]):
            return False
        if beam.gains is not None and not np.array_equal(state.gains, beam.gains[0]):
            return False
        if air.array.chains == 1 or air.separate_chains:
            return True
        return np.allclose(state.digital, air.array.all_digital(beam), atol=1e-3 * abs(beam.digital).max())


def _spans_s(stream: Served, window: np.ndarray) -> list[tuple[float, float]]:
    """When such samples were taken. A weak signal in bytes may give the very same ones more than once."""
    window = window.astype(np.complex64)
    starts = np.flatnonzero(stream.values[: len(stream.values) - len(window) + 1] == window[0])
    for offset, sample in enumerate(window):
        starts = starts[stream.values[starts + offset] == sample]
    return [(stream.times_s[start], stream.times_s[start + len(window) - 1]) for start in starts]
