"""The array's response, and beams of any shape."""

from collections.abc import Sequence

import numpy as np
from numpy.typing import ArrayLike

from nfhil import limits
from nfhil.api.targets import Entry, require_in_manifold, targets_of
from nfhil.bench.load import Bench, BenchLike, PathLike, load_bench
from nfhil.codebook.frontend import FrontEnd
from nfhil.codebook.stored import require_elements
from nfhil.errors import InputError
from nfhil.inference.channel_estimate import ChannelEstimate
from nfhil.model.types import Complexes, Reals
from nfhil.shaping.assessment import decibels
from nfhil.shaping.design import design_beam
from nfhil.shaping.targets import Targets, gains, responses
from nfhil.store.beam import Beam, array_facts, model_for
from nfhil.store.result import Result
from nfhil.strategies.runner import checked_weights, one_thread
from nfhil.warning import RunWarning, warning_fields


def response(
    bench: BenchLike,
    *,
    angle_deg: ArrayLike,
    range_m: ArrayLike,
    elevation_deg: ArrayLike = 0.0,
    calibration: PathLike | None = None,
) -> Complexes:
    """Compute each element's field at some places, so that weights w give the field `response @ w`.

    For an isotropic element at distance d from a place at range r, it is
    (r / d) exp(-2j pi (d - r) / wavelength): the field over that of one element at the array's centre. An
    aperture below a tenth of the region's nearest range has r / d = 1. Element patterns, a surface's feed, a
    manifold and a calibration are in it; a surface's direct path is not.

    Args:
        bench: A TOML file, a shipped bench's name, or a dict with the bench file's tables.
        angle_deg: Azimuths in degrees. The three coordinates are broadcast together, to a shape (...).
        range_m: Ranges in metres; `math.inf` for the far field.
        elevation_deg: Elevations in degrees. Default: 0.
        calibration: A file as for `train`, in place of the bench's.

    Returns:
        The responses, shape (..., N). They are computed in single precision.

    Raises:
        InputError: The bench is wrong, or a place is not in front of the array or is outside its manifold.

    Example:
        >>> import nfhil
        >>> nfhil.response("lab64", angle_deg=[0, 10, 20], range_m=2).shape
        (3, 64)
    """
    loaded = load_bench(bench, calibration)
    require_elements(loaded.array, "A response")
    points = _points(loaded, angle_deg, elevation_deg, range_m)
    count = points.size // 3 * loaded.array.elements
    limits.require_within(count, 2 * limits.BATCH_WEIGHTS, "Places x elements", "Ask for fewer at a time.")
    return responses(loaded.array, points).astype(complex)


def pattern(
    bench: BenchLike,
    beam: Beam | Result | ArrayLike,
    *,
    angle_deg: ArrayLike,
    range_m: ArrayLike,
    elevation_deg: ArrayLike = 0.0,
    calibration: PathLike | None = None,
) -> Reals:
    """Compute a beam's gain at some places: `20 * log10(abs(response @ weights))`.

    Args:
        bench: A TOML file, a shipped bench's name, or a dict with the bench file's tables.
        beam: A `Beam`, a `Result`, or complex weights of shape (N,). Weights are not quantized. They are
            scaled to a norm of 1, but a lower one stays on one chain with lossy states or gain steps.
        angle_deg: Azimuths in degrees. The three coordinates are broadcast together, to a shape (...).
        range_m: Ranges in metres; `math.inf` for the far field.
        elevation_deg: Elevations in degrees. Default: 0.
        calibration: A file as for `train`. Default: the bench's, or else the one that a `Beam` was designed
            with.

    Returns:
        The gain in dB over one element at the array's centre, shape (...). A perfect focus has 10 log10 N.

    Raises:
        InputError: The bench or a place is wrong, or the beam is for another array.

    Example:
        >>> import nfhil
        >>> beam = nfhil.design("lab64", cover=[(10, 2)])
        >>> round(float(nfhil.pattern("lab64", beam, angle_deg=10, range_m=2)))
        18
    """
    loaded = load_bench(bench, calibration)
    require_elements(loaded.array, "A computed pattern")
    array = model_for(beam, loaded) if isinstance(beam, Beam) else loaded.array
    weights = _as_formed(array, beam.weights if isinstance(beam, Beam | Result) else beam)
    return decibels(gains(array, weights, _points(loaded, angle_deg, elevation_deg, range_m)))


def design(
    bench: BenchLike,
    *,
    cover: Sequence[Entry] | Entry,
    avoid: Sequence[Entry] | Entry = (),
    levels_db: ArrayLike | None = None,
    null_db: float = -30.0,
    sidelobe_db: float | None = None,
    calibration: PathLike | None = None,
    method: str = "optimise",
    seed: int = 0,
) -> Beam:
    """Design a beam that covers some targets and avoids others, among those that the array can form.

    A target is one of these:

    - A place: (azimuth, range) or (azimuth, elevation, range), in degrees and metres.
    - A `Sector` or a `Box`.
    - A CSV file of points, with the columns angle_deg and range_m, and optionally elevation_deg and level_db.
    - A `Result`, a `Run` or a run folder of a training. Its receiver's channel is fitted to its readings.
    - A channel: complex, shape (N,), on any scale. For a surface, one more entry may give the direct path.

    Args:
        bench: A TOML file, a shipped bench's name, or a dict with the bench file's tables.
        cover: The targets that get as much gain as they can.
        avoid: The targets that get a null. Default: none.
        levels_db: Each covered entry's relative level in dB. Levels further down than `null_db` are only
            kept low. Default: all alike.
        null_db: The least depth of the nulls, in dB against the strongest covered level. They go deeper
            where that costs little gain. Default: -30.
        sidelobe_db: A ceiling in dB against that level, for all directions outside the main lobes, at the
            covered ranges. Default: none.
        calibration: A file as for `train`, in place of the bench's.
        method: "optimise", which includes the quantization; or "paper", for Algorithms 1 and 2 as
            published. Those know only the covered places, and aim for 0 everywhere else.
        seed: Seeds the random starts. Default: 0.

    Returns:
        The best beam that was found. If it misses a target, `warnings` gives the figure that it reached.

    Raises:
        InputError: The bench, a target or a level is wrong.

    Example:
        >>> import nfhil
        >>> beam = nfhil.design("lab256", cover=[(10, 2)], avoid=[(10, 2.6)])
        >>> focus, behind = nfhil.pattern("lab256", beam, angle_deg=10, range_m=[2, 2.6])
        >>> bool(focus - behind > 40), beam.warnings
        (True, [])
    """
    loaded = load_bench(bench, calibration)
    require_elements(loaded.array, "Designing a beam")
    if not isinstance(seed, int | np.integer) or seed < 0:
        raise InputError(f"The seed is {seed!r:.40}.", "Give a whole number from 0.")
    with one_thread():
        targets = targets_of(
            loaded, cover, avoid, levels_db=levels_db, null_db=null_db, sidelobe_db=sidelobe_db
        )
        found = design_beam(loaded.array, loaded.region, targets, method, seed)
    has_channels = any(isinstance(target.where, ChannelEstimate) for target in targets.cover + targets.avoid)
    return Beam(
        weights=found.beam.weights[0].astype(complex),
        codes=loaded.array.plain_codes(found.beam.codes)[0],
        digital=found.beam.digital[0].astype(complex),
        gain_codes=found.beam.gain_codes,
        ideal_weights=found.ideal_weights,
        method=method,
        targets=found.rows,
        gain_lost_db=found.loss_db,
        **warning_fields([*found.warnings, *_direct_path_warnings(loaded, targets)]),
        _array=array_facts(loaded, wiring=loaded.calibration is not None or has_channels),
        _element_gains=loaded.array.element_gains,
        _bench=loaded,
    )


def _direct_path_warnings(bench: Bench, targets: Targets) -> list[RunWarning]:
    """A calibration knows how strong a surface's direct path is, but not its phase at any other place."""
    level_db = bench.calibration.constant_path_db if bench.calibration else None
    has_unmeasured_null = any(not isinstance(target.where, ChannelEstimate) for target in targets.avoid)
    if level_db is None or level_db < targets.null_db or not has_unmeasured_null:
        return []
    return [RunWarning("direct-path-unknown", level_db=level_db)]


def _as_formed(array: FrontEnd, given: ArrayLike) -> Complexes:
    weights, *more = checked_weights(given, array.elements)
    if more:
        raise InputError(f"pattern() got {len(more) + 1} beams.", "Give one, or use response().")
    shifter = array.shifter
    attenuates = abs(shifter.states).min() < 1 - 1e-6 or shifter.switchable or array.gain_steps is not None
    norm = (
        min(float(np.linalg.norm(np.asarray(given, complex))), 1) if attenuates and array.chains == 1 else 1
    )
    return weights / np.linalg.norm(weights) * norm


def _points(bench: Bench, angle_deg: ArrayLike, elevation_deg: ArrayLike, range_m: ArrayLike) -> Reals:
    try:
        angle, elevation, distance = np.broadcast_arrays(
            *(np.asarray(values, float) for values in (angle_deg, elevation_deg, range_m))
        )
    except (TypeError, ValueError) as error:
        raise InputError(
            f"The coordinates are not numbers of shapes that broadcast: {error}",
            "For a grid, give angle_deg of shape (A, 1) and range_m of shape (R,).",
        ) from None
    if not ((abs(angle) <= 90) & (abs(elevation) <= 90) & (distance > 0)).all():
        raise InputError(
            "A place is not in front of the array.", "Give angles from -90 to 90, and ranges above 0."
        )
    points = np.stack([np.sin(np.radians(angle)), np.sin(np.radians(elevation)), 1 / distance], axis=-1)
    require_in_manifold(points, bench.array.geometry, "A place")
    return points
