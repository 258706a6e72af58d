"""An open bench for a script: set a beam, read the power."""

from collections.abc import Iterator
from contextlib import contextmanager

from numpy.typing import ArrayLike

from nfhil.acquire.rig import SetUpChanged
from nfhil.bench.load import Bench
from nfhil.bench.places import Place, position_of
from nfhil.codebook.beams import Beams
from nfhil.codebook.stored import StoredBeams
from nfhil.engine.equipment import Equipment
from nfhil.engine.interrupts import interruptible, made_safe_on_error
from nfhil.engine.ledger import Ledger
from nfhil.engine.opening import open_rig, reachable
from nfhil.errors import InputError
from nfhil.model.geometry import Position
from nfhil.model.types import Complexes, Reals
from nfhil.store.beam import Beam, formed
from nfhil.store.result import Result
from nfhil.strategies.protocol import Probes
from nfhil.strategies.runner import checked_weights
from nfhil.warning import RunWarning


class Session:
    """An open bench, made by `nfhil.open_bench`.

    The first reading measures the radio's delay, with beams of its own. Readings stay on one scale if the
    radio restarts with another gain.

    Attributes:
        truth: Where the simulated receiver is. None on a real bench.

    Example:
        >>> import nfhil
        >>> with nfhil.open_bench("lab64", at=(20, 2)) as session:
        ...     _ = session.steer((20, 2))
        ...     on_target = session.read_power()
        ...     _ = session.steer((-20, 2))
        ...     on_target > 10 * session.read_power()
        True
    """

    def __init__(self, bench: Bench, ledger: Ledger, truth: Position | None) -> None:
        self._bench, self._array, self._ledger = bench, bench.array, ledger
        self._beam: Beams | None = None
        self._breaks: list[RunWarning] = []
        self.truth = truth

    @property
    def elements(self) -> int:
        """The number of elements, N."""
        return self._array.elements

    @property
    def warnings(self) -> list[str]:
        """What has been wrong with the readings so far, in words."""
        return [str(warning) for warning in (*self._breaks, *self._ledger.warnings)]

    @property
    def warning_codes(self) -> list[str]:
        """The stable code of each of `warnings`."""
        return [warning.code for warning in (*self._breaks, *self._ledger.warnings)]

    def set_beam(self, weights: Beam | Result | ArrayLike) -> Complexes:
        """Put a beam on the board, with no further calibration applied.

        Args:
            weights: A `Beam` or a `Result`, whose own codes are sent. Or complex weights of shape (N,), on
                any scale, which become the nearest that the array can form.

        Returns:
            The weights that the hardware forms, shape (N,).

        Raises:
            InputError: The beam is for another array; or the weights are not N finite numbers, or are
                all zero.
            DeviceError: The board did not take them.
        """
        if isinstance(weights, Beam | Result):
            return self._leave(formed(weights, self._bench))
        batch = checked_weights(weights, self.elements)
        if len(batch) != 1:
            raise InputError(f"set_beam() got {len(batch)} beams.", "Give one, or use sweep().")
        return self._leave(self._array.realise_with_gains(batch))

    def steer(self, at: Place) -> Complexes:
        """Focus on a place, with the bench's calibration applied.

        Args:
            at: (azimuth, range) or (azimuth, elevation, range), in degrees and metres.

        Returns:
            The weights that the hardware forms, shape (N,).

        Raises:
            InputError: The array cannot focus there.
            DeviceError: The board did not take the beam.
        """
        return self._leave(self._array.steer(position_of(at, self._array.geometry).point))

    def select_beam(self, index: int) -> None:
        """Recall a stored beam, on a bench with `array.beams`.

        Args:
            index: The board's own number for it.

        Raises:
            InputError: The bench has no such beam.
            DeviceError: The board did not take it.
        """
        if not isinstance(self._array, StoredBeams):
            raise InputError("This bench has no array.beams to select from.", "Use set_beam() or steer().")
        self._leave(self._array.numbered([index])[0])

    def read_power(self) -> float:
        """Take a fresh reading of the beam that was last set.

        Returns:
            Linear power, on the receiver's own scale.

        Raises:
            InputError: No beam has been set.
            DeviceError: A device failed, and retrying did not help.
            SignalError: The power does not follow the beam.
        """
        if self._beam is None:
            raise InputError("No beam has been set.", "Call set_beam() or steer() first.")
        return float(self._read(self._beam)[0])

    def sweep(self, weights: ArrayLike) -> Reals:
        """Read many beams, as fast as the wire allows. The last stays on the board.

        Args:
            weights: Complex, shape (B, N), each beam on any scale.

        Returns:
            Linear powers, shape (B,), on the receiver's own scale.

        Raises:
            InputError: A beam is not N finite numbers, or is all zero.
            DeviceError: A device failed, and retrying did not help.
            SignalError: The power does not follow the beam.
        """
        beams = self._array.realise_with_gains(checked_weights(weights, self.elements))
        self._beam = beams[len(beams) - 1]
        return self._read(beams)

    def _leave(self, beam: Beams) -> Complexes:
        self._ledger.leave(beam)
        self._beam = beam
        return beam.weights[0].astype(complex)

    def _read(self, beams: Beams) -> Reals:
        try:
            return self._ledger.read(Probes(beams, "script"))
        except SetUpChanged as reason:  # a script's earlier readings are its own, so it can only be told
            self._breaks += [*self._ledger.warnings, RunWarning("scale-lost", cause=reason.cause)]
            self._ledger.reject(reason.cause, is_told=False)
            return self._ledger.read(Probes(beams, "script"))


@contextmanager
def open_session(bench: Bench, equipment: Equipment) -> Iterator[Session]:
    """Open the bench's devices for a script."""
    ledger = Ledger(bench.array)
    with (
        interruptible(),
        reachable(bench, equipment) as reached,
        open_rig(reached, equipment, ledger.note) as ledger.rig,
        made_safe_on_error(ledger.rig.park),
    ):
        yield Session(bench, ledger, equipment.simulation.position if equipment.simulation else None)
