"""What a training or a calibration gives back."""

from dataclasses import asdict, dataclass, field
from pathlib import Path
from typing import Any

import numpy as np

from nfhil.acquire.rig import decibels
from nfhil.inference.outcome import Estimate
from nfhil.model.geometry import Position
from nfhil.model.types import Complexes, Integers
from nfhil.store.records import from_pairs, pairs


@dataclass(frozen=True, eq=False)
class Result:
    """The best beam, and what is known about it."""

    strategy: str
    measurements: int
    setup_readings: int  # for the delay and the final check; not part of `measurements`
    power: float | None  # linear, on the receiver's own scale; None if the beam was never read
    estimate: Estimate | None
    warnings: list[str]
    weights: Complexes = field(repr=False)  # (N,), as the hardware forms them
    codes: Integers = field(repr=False)  # (N,), or (chains in use, N) on a fully connected array
    digital: Complexes = field(repr=False)  # one for each chain in use
    run_dir: Path | None = None
    truth: Position | None = None  # in simulation only, as is `loss_db`
    loss_db: float | None = None  # against the best beam that the array can form
    seconds: dict[str, float] = field(default_factory=dict, repr=False)
    details: dict[str, Any] = field(default_factory=dict, repr=False)

    @property
    def power_db(self) -> float | None:
        return None if self.power is None else decibels(self.power)

    def to_json(self) -> dict[str, Any]:
        """What `--json` prints. Complex numbers are [real, imaginary]."""
        return asdict(self) | {
            "power_db": self.power_db,
            "weights": pairs(self.weights),
            "codes": self.codes.tolist(),
            "digital": pairs(self.digital),
            "run_dir": self.run_dir and str(self.run_dir),
        }


def result_from_json(content: dict[str, Any], run_dir: Path) -> Result:
    fields = {name: value for name, value in content.items() if name in Result.__dataclass_fields__}
    fields["estimate"] = content["estimate"] and Estimate(**content["estimate"])
    fields["truth"] = content["truth"] and Position(**content["truth"])
    fields["weights"], fields["digital"] = from_pairs(content["weights"]), from_pairs(content["digital"])
    fields["codes"], fields["run_dir"] = np.array(content["codes"]), run_dir
    return Result(**fields)
