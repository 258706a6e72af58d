"""A board that only recalls stored beams, driven by a profile's [select] or by an object's `select_beam`."""

import math
import time
from typing import Any

from nfhil.codebook.beams import Beams
from nfhil.codebook.stored import StoredBeams
from nfhil.devices.boards.driver import Latch
from nfhil.devices.boards.faults import WrongPhases
from nfhil.devices.boards.language.command_set import CommandSet
from nfhil.devices.boards.language.profile import Command, FieldSettings, Profile, bad_profile
from nfhil.devices.boards.language.template import split_template
from nfhil.devices.interfaces import Note
from nfhil.devices.plugged import Plugged

_FIELD = "stored_index"


def selecting_commands(profile: Profile, array: StoredBeams) -> CommandSet:
    """To a profile, such a board is one channel whose state is the beam's number. [select] sets it."""
    if not profile.select:
        raise bad_profile("array.beams needs a [select] command, with {index} in it")
    is_binary, most = profile.frame.binary, int(array.geometry.numbers[-1])
    if profile.table_size and most >= profile.table_size:
        raise bad_profile(f"array.beams has a beam {most}, and table_size is {profile.table_size}")

    def with_field(command: Command) -> Command:
        send, *replies = (text.replace("{index}", f"{{{_FIELD}}}") for text in (command.send, *command.reply))
        return command.model_copy(update={"send": send, "reply": replies})

    names = {part for command in profile.select for part in split_template(command.send, is_binary)}
    if not names & {"index", *profile.fields}:
        raise bad_profile("[select] needs {index}")
    # A board that can also set phases reads those back, and nfhil does not know the stored ones.
    read_back = [each for each in profile.read_back if not profile.set or "{index}" in "".join(each.reply)]
    index = FieldSettings(bits="state[15:0]", byte_order=profile.frame.byte_order)
    changes = {
        "set": list(map(with_field, profile.select)),
        "read_back": list(map(with_field, read_back)),
        "fields": profile.fields | {_FIELD: index},
        "phase": type(profile.phase)(park="none"),
    }
    unused: dict[str, Any] = {"table_size": 0, "store": [], "select": []}
    return CommandSet(profile.model_copy(update=changes | unused), array.selector)


class SelectingBoard(Plugged):
    """The object may also have `read_beam()`, and the optional methods of any board."""

    can_lose_beam = False

    def __init__(self, board: Any, note: Note) -> None:
        super().__init__("board", board, "select_beam")
        self._note, self.faults, self.last_fault, self.quickest_s = note, 0, "", math.inf

    @property
    def can_read_back(self) -> bool:
        return self._has("read_beam")

    def set_beam(self, beam: Beams, *, verify: bool = False) -> Latch:
        sent_s = time.perf_counter()
        self._call("select_beam", beam.codes.item())
        latch = Latch(sent_s, time.perf_counter())
        self.quickest_s = min(self.quickest_s, latch.acknowledged_s - sent_s)
        if verify and (difference := self._difference(beam)):
            raise WrongPhases(difference, "Check that the board holds every beam of array.beams.")
        return latch

    def still_holds(self, beam: Beams, *, verify: bool = False) -> bool:
        if difference := verify and self._difference(beam):
            self.faults, self.last_fault = self.faults + 1, difference
            self._note("fault", {"device": "board", "cause": difference})
        return not difference

    def self_test(self) -> bool:
        return False

    def park(self) -> str:
        if not self._has("park"):
            return "it keeps its last beam, since it has no park()"
        how = self._call("park")
        return how if isinstance(how, str) else "its own park() was called"

    def _difference(self, beam: Beams) -> str | None:
        wanted, held = beam.codes.item(), self._call("read_beam", convert=int)
        return None if held in (None, wanted) else f"Beam {wanted} was selected, and the board holds {held}."
