"""Playing beams at uneven times, and recording the stream's spectrum meanwhile."""

import math
import time
from dataclasses import dataclass

import numpy as np

from nfhil.acquire.beamformer import Beamformer
from nfhil.acquire.stream.edges import Trace
from nfhil.acquire.stream.spectrum import Blocking, combined
from nfhil.codebook.beams import Beams
from nfhil.devices.boards.driver import Latch
from nfhil.devices.interfaces import InvalidReading, Stream
from nfhil.devices.radio.settings import ReceiverSettings
from nfhil.model.types import Reals

_DWELLS = (1.0, 1.5, 1.1, 1.7, 1.3, 1.0, 1.6, 1.2)  # uneven, so that only the true delay fits
_STEPS_PER_WINDOW = 8
_FEWEST_SAMPLES, _MOST_SAMPLES = 16, 2048  # in a block with a spectrum, at the least effort
_HINDSIGHT_S = (
    0.25  # samples are read this long after they came, when later messages have fixed their timestamps
)
_SLOWER_REPLY_S = 0.01  # how much longer than the first a later round trip may take


@dataclass(frozen=True)
class Effort:
    dwell_s: float  # the shortest time that a beam is held
    horizon_s: float  # the longest delay that is looked for
    block_scale: int = 1  # longer blocks find a weaker tone, or one nearer to an interferer
    outlasts_bursts: bool = True  # a simulated source changes a whole burst at once, while a radio does not


@dataclass(frozen=True)
class Recording:
    """One spectrum for each step of time. Moments are counted in steps, and are `lead_s` too early, so that
    a beam that shows before its acknowledgement still has a positive delay."""

    spectra: Reals  # (steps, bins); a row of NaN where samples were lost
    lateness_s: Reals  # (steps,), how much older than its timestamp each may be
    acknowledged: Reals  # (beams,)
    released: Reals  # (beams,), when the next command was sent
    horizon: int
    step_s: float
    lead_s: float
    blocking: Blocking

    def trace(self, powers: Reals) -> Trace:
        """For powers (steps,), of which some may be NaN."""
        return Trace.of(np.sqrt(powers), self.acknowledged, self.released, self.horizon)


class Switcher:
    def __init__(self, beamformer: Beamformer, stream: Stream, settings: ReceiverSettings) -> None:
        self._beamformer, self._stream, self._settings = beamformer, stream, settings
        self._samples_per_item = 1 if beamformer.combines else settings.vector_length
        self.beams_played = self._recordings = 0

    def blocking(self, block_scale: int = 1) -> tuple[Blocking, float]:
        """The blocks, and the time from the start of one to the next."""
        settings, status, per_item = self._settings, self._stream.status(), self._samples_per_item
        step_s = block_scale * max(settings.reading_s / _STEPS_PER_WINDOW, status.item_s)
        if not status.is_indexed:
            return Blocking(_FEWEST_SAMPLES * per_item, step_s, is_spectral=False), step_s
        sample_s = status.item_s / per_item
        is_spectral = settings.is_iq and settings.reading_s >= 2 * _FEWEST_SAMPLES * sample_s
        wanted = max(step_s / sample_s, _FEWEST_SAMPLES if is_spectral else 1)
        items = max(round(min(wanted, _MOST_SAMPLES * block_scale) / per_item), 1)
        block_s = items * status.item_s
        return Blocking(items * per_item, block_s, is_spectral), max(step_s, block_s)

    def record(self, beams: Beams, effort: Effort, dwell_share: float = 1.0) -> Recording:
        """Raises `InvalidReading` if a device fails meanwhile. The beams must share their digital weights."""
        stream, board, status = self._stream, self._beamformer.board, self._stream.status()
        blocking, step_s = self.blocking(effort.block_scale)
        dwell_s = dwell_share * max(effort.dwell_s, 12 * step_s)
        if effort.outlasts_bursts:
            dwell_s = max(dwell_s, (1 + 2 * dwell_share) * status.burst_s)
        digital = self._beamformer.combining_weights(beams)
        spectra: list[Reals] = []
        lateness_s: list[Reals] = []
        latches: list[Latch] = []
        faults, start_s, hindsight_s = 0, 0.0, _HINDSIGHT_S + status.burst_s
        # Each recording has its own dwell times, so that a late one is not taken for the next.
        self._recordings += 1
        dwells = np.roll(_DWELLS, 3 * self._recordings) if len(beams) > 1 else np.ones(1)

        def read_until(end_s: float) -> None:
            done = sum(map(len, spectra))
            if (count := math.ceil((end_s - start_s) / step_s) - done) > 0:
                items = blocking.samples // self._samples_per_item
                blocks = stream.blocks(start_s + done * step_s, step_s, count, items)
                found = blocking.spectra(combined(blocks.samples, digital))
                spectra.append(np.where(blocks.is_whole[:, None], found, np.nan))
                lateness_s.append(blocks.lateness_s)

        def read_while_waiting(until_s: float) -> None:
            """A fast stream's history is short, so it cannot all be read at the end."""
            while (left_s := until_s - time.perf_counter()) > 0:
                if (ripe_s := time.perf_counter() - hindsight_s) > start_s + sum(
                    map(len, spectra)
                ) * step_s + 0.1:
                    read_until(ripe_s)
                else:
                    time.sleep(min(left_s, 0.1))

        for number, beam in enumerate(beams):
            latches.append(self._beamformer.play(beam))
            self.beams_played += 1
            if not number:  # a fault before the first beam does no harm
                # A beam can show before its acknowledgement: the board latches earlier, and a flowgraph with
                # a simulated source changes a whole burst at once.
                faults, start_s = board.faults, latches[0].sent_s - status.burst_s - _SLOWER_REPLY_S
            read_while_waiting(latches[-1].acknowledged_s + dwell_s * dwells[number % len(dwells)])
        released_s = [*(latch.sent_s for latch in latches[1:]), time.perf_counter()]
        if board.faults != faults or not board.still_holds(beams[len(beams) - 1]):
            raise self._beamformer.lost_beam("while the radio's delay was measured")
        end_s = released_s[-1] + effort.horizon_s + 4 * step_s
        read_while_waiting(end_s)
        read_until(end_s)
        if stream.status().epoch != status.epoch:
            raise InvalidReading(
                "The radio restarted while its delay was measured.", "Keep the flowgraph running."
            )
        if np.isnan(joined := np.concatenate(spectra))[:, 0].mean() > 0.5:
            raise InvalidReading("The radio lost most of its samples while its delay was measured.")
        lead_s = latches[0].acknowledged_s - start_s
        moments = (
            np.array([[latch.acknowledged_s for latch in latches], released_s]) - lead_s - start_s
        ) / step_s
        horizon = int((effort.horizon_s + lead_s) / step_s)
        return Recording(
            joined, np.concatenate(lateness_s), moments[0], moments[1], horizon, step_s, lead_s, blocking
        )
