"""How an exchange with a board can fail."""

from nfhil.devices.links.link import PassingFault, quoted
from nfhil.errors import DeviceError

_CHECK_PROFILE = "Check that the profile and the baud rate are this board's; --verbose shows the bytes."


class NoReply(PassingFault):
    def __init__(self, cause: str) -> None:
        super().__init__(
            cause,
            "Check the board's power and cable, board.port, and that no other program, such as a serial "
            "monitor, has the port open. A board that starts slowly needs a longer link.boot_s in its "
            f"profile. {_CHECK_PROFILE}",
        )


class Garbled(PassingFault):
    def __init__(self, cause: str) -> None:
        super().__init__(cause, _CHECK_PROFILE)


class Refused(PassingFault):
    def __init__(self, reply: bytes) -> None:
        super().__init__(
            f"The board refused a command: {quoted(reply)}.",
            "Check that array.elements, array.phase_bits and the profile are this board's.",
        )


class MayHaveReset(PassingFault):
    def __init__(self, text: bytes, finding: str = "so it may have reset") -> None:
        super().__init__(
            f"The board sent {quoted(text)} unasked, {finding}.",
            "Check its power supply, and that the profile lists every reply.",
        )


class ReadBackDiffers(PassingFault):
    """The board holds other states than it was sent."""


class WrongPhases(DeviceError):
    """That went on. Nobody knows since when, so the readings before it cannot be trusted either."""
