"""A board that only recalls stored beams, driven by a profile's [select] or by an object's `select_beam`."""

from typing import Any

import numpy as np

from nfhil.codebook.beams import Beams
from nfhil.codebook.stored import StoredBeams
from nfhil.devices.boards.language.command_set import CommandSet
from nfhil.devices.boards.language.profile import Command, FieldSettings, Profile, bad_profile
from nfhil.devices.boards.language.template import split_template
from nfhil.devices.boards.plugged_board import PluggedBoard
from nfhil.devices.interfaces import Note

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


class SelectingBoard(PluggedBoard):
    _setter, _reader = "select_beam", "read_beam"

    def __init__(self, board: Any, array: StoredBeams, note: Note) -> None:
        super().__init__(board, array, np.zeros(1, int), note, applies_digital=False)

    def park(self) -> str:
        return super().park() if self._has("park") else "it keeps its last beam, since it has no park()"

    def _send(self, beam: Beams) -> None:
        self._call(self._setter, beam.codes.item())

    def _difference(self, beam: Beams) -> str | None:
        wanted, held = beam.codes.item(), self._call(self._reader, convert=int)
        return None if held in (None, wanted) else f"Beam {wanted} was selected, and the board holds {held}."
