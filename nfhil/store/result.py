"""What a training or a calibration gives back."""

from dataclasses import asdict, dataclass, field, replace
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from nfhil.acquire.rig import decibels
from nfhil.bench.load import Bench
from nfhil.inference.outcome import Estimate
from nfhil.model.geometry import Position
from nfhil.model.types import Complexes, Integers, Reals
from nfhil.store.display import Displayable
from nfhil.store.records import from_pairs, pairs


class Measured(NamedTuple):
    """A search's last readings, from which its receiver's channel can be fitted."""

    bench: Bench
    weights: Complexes  # (M, N)
    powers: Reals  # (M,)


def readings_worth_keeping(elements: int) -> int:
    """Enough to fit a whole channel, within what such a fit can hold."""
    return min(1024 + 32 * elements, (1 << 23) // elements)


@dataclass(frozen=True, eq=False)
class Result(Displayable):
    """The best beam, and what is known about it.

    Attributes:
        strategy: The strategy's name, "calibration" or "fit".
        measurements: The readings that the search took.
        setup_readings: Those for the set-up and the checks, which are not part of `measurements`.
        power: The beam's reading: linear, on the receiver's own scale. None if it was never read.
        estimate: Where the receiver seems to be. None if the readings support no place.
        warnings: Reasons to distrust the result, in words.
        weights: The multipliers that the hardware forms: complex, shape (N,).
        codes: The shifter states, shape (N,); or (chains in use, N) on a fully connected array.
        digital: The complex weight of each RF chain in use.
        run_dir: The run folder. None if none was kept.
        truth: In simulation, where the receiver is; otherwise None.
        loss_db: In simulation, the loss against the best beam that the array can form; otherwise None.
        seconds: The time spent on each activity.
        details: `model_fits`; a surface's direct path as `constant_path_db`; a calibration's findings; and
            `power_is_estimated` if the final beam was never read, as by `fit` or with `measure=`.
        warning_codes: The stable code of each of `warnings`, for a script to test.
        gain_codes: Each element's gain code, shape (N,). None if the array has no gain steps.
        beam: On a board that only recalls stored beams, the best one's number; otherwise None. `codes` then
            holds just that, and `weights` are 1 for that beam and 0 for each other.

    Example:
        >>> import nfhil
        >>> result = nfhil.train(measure=lambda weights: 1.0)
        >>> result.weights.shape, result.warning_codes
        ((64,), ['no-signal'])
    """

    strategy: str
    measurements: int
    setup_readings: int
    power: float | None
    estimate: Estimate | None
    warnings: list[str]
    weights: Complexes = field(repr=False)
    codes: Integers = field(repr=False)
    digital: Complexes = field(repr=False)
    run_dir: Path | None = None
    truth: Position | None = None
    loss_db: float | None = None
    seconds: dict[str, float] = field(default_factory=dict, repr=False)
    details: dict[str, Any] = field(default_factory=dict, repr=False)
    warning_codes: list[str] = field(default_factory=list, repr=False)
    gain_codes: Integers | None = field(default=None, repr=False)
    beam: int | None = field(default=None, repr=False)
    _measured: Measured | None = field(default=None, repr=False)  # only where no run folder holds them

    @property
    def power_db(self) -> float | None:
        """`power` in dB."""
        return None if self.power is None else decibels(self.power)

    def to_json(self) -> dict[str, Any]:
        """What `--json` prints. Complex numbers are [real, imaginary]."""
        content = asdict(replace(self, _measured=None))
        del content["_measured"]
        return content | {
            "power_db": self.power_db,
            "weights": pairs(self.weights),
            "codes": self.codes.tolist(),
            "gain_codes": None if self.gain_codes is None else self.gain_codes.tolist(),
            "digital": pairs(self.digital),
            "run_dir": self.run_dir and str(self.run_dir),
        }


def result_from_json(content: dict[str, Any]) -> Result:
    """The inverse of `Result.to_json`."""
    fields = {name: value for name, value in content.items() if name in Result.__dataclass_fields__}
    fields["estimate"] = content["estimate"] and Estimate(**content["estimate"])
    fields["truth"] = content["truth"] and Position(**content["truth"])
    fields["weights"], fields["digital"] = from_pairs(content["weights"]), from_pairs(content["digital"])
    fields["codes"] = np.array(content["codes"])
    fields["gain_codes"] = content.get("gain_codes") and np.array(content["gain_codes"])
    return Result(**fields)
