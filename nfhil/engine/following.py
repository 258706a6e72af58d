"""Between a tracker and a rig.

The rig asks for each beam when it needs one, and readings come when they come.
"""

from collections import deque
from collections.abc import Callable, Iterator

from nfhil.acquire.rig import Reading, Rig
from nfhil.codebook.beams import Beams
from nfhil.engine.ledger import Ledger
from nfhil.strategies.protocol import Aim, Moment, TimedReading, Tracker


def follow(
    tracker: Tracker, rig: Ledger | Rig, on_aim: Callable[[Aim, float], bool]
) -> Iterator[tuple[Aim, Reading]]:
    """`on_aim` is told of each aim and its time, and says whether to go on."""
    readings: list[TimedReading] = []
    in_flight: deque[tuple[Aim, float]] = deque()

    def beams() -> Iterator[Beams]:
        aim, now_s = next(tracker), rig.clock()
        while on_aim(aim, now_s):
            in_flight.append((aim, now_s))
            yield aim.beam
            moment, now_s = Moment(rig.clock(), readings.copy()), rig.clock()
            readings.clear()
            aim = tracker.send(moment)

    for beam, reading in rig.stream(beams()):
        while in_flight[0][0].beam is not beam:  # its reading was invalid
            in_flight.popleft()
        aim, asked_s = in_flight.popleft()
        readings.append(TimedReading(beam, reading.power, asked_s, reading.taken_s or asked_s))
        yield aim, reading
