"""Keeps a run's readings on one scale, across restarts of the radio and of the run itself."""

from collections.abc import Callable

from nfhil.acquire.rig import Level, Reference, StartAgain, decibels
from nfhil.codebook.beams import Beams
from nfhil.devices.interfaces import Note

_RESCALED_FROM_DB = 0.5
_AGREEMENT_DB = 1.5
_KEEP_STILL = "Keep the receiver and the room still, and start a new run."


class Levels:
    """Readings are multiplied by `scale`. `read(beam)` must give a level that is scaled already."""

    def __init__(self, note: Note, warn: Callable[[str], None]) -> None:
        self.scale, self.restarts = 1.0, 0
        self.is_whole_band = False  # readings take in all of a stream's noise, as the run's first ones did
        self.start: Reference | None = None  # a strong beam, from before the first reading
        self._strongest: Reference | None = None
        self._note, self._warn = note, warn

    def see(self, beam: Beams, power: float) -> None:
        if self._strongest is None or power > self._strongest.power:
            self._strongest = Reference(beam, power)

    def start_from_strongest(self) -> None:
        """For a search that began with no set-up, once it has a few readings."""
        self.start = self.start or self._strongest

    def forget(self) -> None:
        """For a search that starts again."""
        self.scale, self.is_whole_band = 1.0, False
        self.new_scene()

    def new_scene(self) -> None:
        self.start = self._strongest = None

    def after_restart(self, read: Callable[[Beams], Level], *, has_moved: bool) -> None:
        self.restarts += 1
        if self._strongest is None:
            self.start = None  # no reading depends on the old scale
        elif has_moved:  # the references may aim at one place, and so fall alike
            self.forget()
            raise StartAgain(
                "The set-up has changed when the radio restarted: another wide beam is now the strongest.",
                _KEEP_STILL,
            )
        else:
            self.match([*filter(None, [self.start]), self._strongest], read, "when the radio restarted")

    def match(self, references: list[Reference], read: Callable[[Beams], Level], when: str) -> None:
        """A new gain changes every beam alike, and can be undone. A new scene does not, and cannot."""
        levels = [read(reference.beam) for reference in references]
        pairs = list(zip(levels, references, strict=True))
        if not any(level.change_db(reference.power, _RESCALED_FROM_DB) for level, reference in pairs):
            return
        changes_db = [decibels(level.power) - decibels(reference.power) for level, reference in pairs]
        change_db = max(zip(references, changes_db, strict=True), key=lambda pair: pair[0].power)[1]
        gain = 10 ** (change_db / 10)
        if any(level.change_db(gain * reference.power, _AGREEMENT_DB) for level, reference in pairs):
            self.forget()
            raise StartAgain(
                f"The set-up has changed {when}: beams that were read before now differ by "
                f"{min(changes_db):+.1f} to {max(changes_db):+.1f} dB.",
                _KEEP_STILL,
            )
        self.scale /= gain
        self._note("rescale", {"change_db": change_db, "scale": self.scale})
        self._warn(
            f"The set-up has changed {when}: the level is {change_db:+.1f} dB from before. Later readings "
            "were scaled to match the earlier ones."
        )
