"""Training on readings that were taken elsewhere."""

import os
from pathlib import Path

from numpy.typing import ArrayLike

from nfhil.bench.load import BenchLike, PathLike, load_bench
from nfhil.engine.fitting import NO_DEVICES, Fitting
from nfhil.engine.planning import new_spec
from nfhil.errors import InputError
from nfhil.store.log import log_of, read_log
from nfhil.store.result import Result


def fit(
    bench: BenchLike,
    log: PathLike | None = None,
    *,
    weights: ArrayLike | None = None,
    codes: ArrayLike | None = None,
    phases_deg: ArrayLike | None = None,
    beams: ArrayLike | None = None,
    powers: ArrayLike | None = None,
    powers_db: ArrayLike | None = None,
    digital: ArrayLike | None = None,
    gain_codes: ArrayLike | None = None,
    calibration: PathLike | None = None,
    noise_power: float | None = None,
    seed: int = 0,
    out: PathLike | None = None,
) -> Result:
    """Find the receiver and its best beam, from M beams that were already played. No device is opened.

    Give `log`; or `powers` or `powers_db`, with one of `weights`, `codes`, `phases_deg` and `beams`. The
    receiver must have kept still. With about N readings or more, each element's own error is fitted too.

    Args:
        bench: A TOML file, a shipped bench's name, or a dict with the bench file's tables.
        log: A .csv, .npz or .mat file that holds the arrays below, or a training's run folder.
        weights: Each element's complex multiplier, shape (M, N), all on one scale. The field is
            `response @ weights`. The bench need not be able to form them.
        codes: The shifter states in element order, shape (M, N); or (M, chains, N) if fully connected.
        phases_deg: The phase of each element's multiplier in degrees, shape (M, N). A delay is negative.
        beams: The numbers of stored beams, shape (M,), on a bench with `array.beams`.
        powers: Linear, on any scale, shape (M,). A NaN leaves that reading out.
        powers_db: The same in dB, or in dBm.
        digital: With `codes` on a hybrid array, each chain's complex weight, shape (M, chains).
        gain_codes: With `codes`, each element's gain code, shape (M, N). Default: full gain.
        calibration: A file from `calibrate`, or a CSV or a folder of Touchstone files to import, in
            place of the bench's.
        noise_power: The noise in one reading, linear and on the readings' scale. Default: estimated.
        seed: Seeds nfhil's choices.
        out: The run folder, which must be new or empty. Default: a new one under runs/.

    Returns:
        What `train` would. Unless the beam is a stored one that was read, its `power` is estimated.

    Raises:
        InputError: An argument or a file is wrong.

    Example:
        >>> import numpy as np, nfhil
        >>> weights = np.exp(2j * np.pi * np.random.default_rng(0).random((48, 64)))
        >>> powers = abs(weights @ nfhil.response("lab64", angle_deg=20, range_m=2)) ** 2
        >>> round(nfhil.fit("lab64", weights=weights, powers=powers).estimate.angle_deg)
        20
    """
    arrays = {"weights": weights, "codes": codes, "phases_deg": phases_deg, "beams": beams}
    arrays |= {"powers": powers, "powers_db": powers_db, "digital": digital, "gain_codes": gain_codes}
    if log is not None and any(value is not None for value in arrays.values()):
        raise InputError("There is both a log and arrays.", "Give one or the other.")
    if not isinstance(log, str | os.PathLike | None):
        raise InputError(f"{log!r:.60} is no file's name.", "Give arrays by name, as in weights=W, powers=p.")
    loaded = load_bench(bench, calibration)
    read = log_of(loaded.array, arrays) if log is None else read_log(Path(log), loaded.array)
    plan = {"strategy": "fit", "source": "log", "budget": len(read.powers), "noise_power": noise_power}
    return Fitting(new_spec(loaded, "train", out, False, None, seed=seed, **plan), read).run(NO_DEVICES, None)
