"""The errors that nfhil raises. Each has a cause and a remedy."""


class NfhilError(Exception):
    """Something went wrong that the user can mend. The other errors are kinds of this one.

    Args:
        cause: What went wrong.
        remedy: What to do about it.

    Attributes:
        cause: As given.
        remedy: As given.
        exit_status: That of the command: 2 for an `InputError`, and otherwise 1.

    Example:
        >>> import nfhil
        >>> try:
        ...     nfhil.train(strategy="adaptiv")
        ... except nfhil.NfhilError as error:
        ...     print(error.cause)
        There is no strategy 'adaptiv'.
    """

    exit_status = 1

    def __init__(self, cause: str, remedy: str) -> None:
        super().__init__(cause, remedy)
        self.cause = cause
        self.remedy = remedy

    def __str__(self) -> str:
        return f"{self.cause} {self.remedy}"


class InputError(NfhilError, ValueError):
    """A file, an argument or a setting is wrong. It is also a `ValueError`.

    Example:
        >>> import nfhil
        >>> nfhil.load_run("nowhere")
        Traceback (most recent call last):
        nfhil.errors.InputError: ...nowhere is not a run folder...
    """

    exit_status = 2


class DeviceError(NfhilError):
    """A device failed, and retrying did not help.

    Example:
        >>> import nfhil
        >>> nfhil.train(measure=lambda weights: float("nan"))
        Traceback (most recent call last):
        nfhil.errors.DeviceError: measure() returned nan...
    """


class SignalError(NfhilError):
    """The devices work, but the readings do not support a result.

    Example:
        >>> import nfhil
        >>> nfhil.calibrate("lab64", at=(0, 2), out="cal.json", measure=lambda weights: 1.0)
        Traceback (most recent call last):
        nfhil.errors.SignalError: The calibration failed...
    """
