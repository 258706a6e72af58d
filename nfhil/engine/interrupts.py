"""SIGTERM as a Ctrl-C, and a way out that a second one cannot cut short."""

import signal
import threading
from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager
from types import FrameType

from nfhil.acquire.beamformer import Parking
from nfhil.devices.positioners.driver import PositionerDriver

_ENDING = [getattr(signal, name) for name in ("SIGTERM", "SIGHUP", "SIGBREAK") if hasattr(signal, name)]


@contextmanager
def _handled(numbers: list[int], handler: Callable[[int, FrameType | None], None]) -> Iterator[None]:
    with ExitStack() as handlers:
        if threading.current_thread() is threading.main_thread():
            for number in numbers:
                if signal.getsignal(number) is not None:  # None is a handler that Python cannot restore
                    handlers.callback(signal.signal, number, signal.signal(number, handler))
        yield


@contextmanager
def interruptible() -> Iterator[None]:
    """Signals that would kill the process raise KeyboardInterrupt. A script's own handlers stay."""
    deadly = [number for number in _ENDING if signal.getsignal(number) is signal.SIG_DFL]
    with _handled(deadly, signal.default_int_handler):
        yield


@contextmanager
def undisturbed() -> Iterator[None]:
    with _handled([signal.SIGINT, *_ENDING], lambda *_: None):
        yield


@contextmanager
def made_safe_on_error(
    park: Callable[[], Parking | None], positioner: PositionerDriver | None = None
) -> Iterator[None]:
    """Any exception holds the motion and then parks the board, and gets a note of how each went."""
    try:
        yield
    except BaseException as error:
        with undisturbed():
            if positioner is not None and (holding := positioner.hold()):
                error.add_note(holding)
            if parking := park():
                error.add_note(parking.words)
        raise
