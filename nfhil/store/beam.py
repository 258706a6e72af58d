"""A designed beam, and its file."""

import json
from dataclasses import dataclass, field, replace
from pathlib import Path
from typing import Annotated, Any, Literal

import numpy as np
from pydantic import Field

from nfhil.bench.load import Bench, BenchLike, PathLike, load_bench
from nfhil.codebook.beams import Beams
from nfhil.codebook.frontend import FrontEnd
from nfhil.errors import InputError
from nfhil.files.arrays import read_arrays, write_arrays
from nfhil.files.atomic import require_suffix, write_json
from nfhil.files.settings import Section, read_json, validate
from nfhil.model.geometry import FINGERPRINT_TOLERANCE, Position
from nfhil.model.types import Complexes, Integers
from nfhil.shaping.targets import Area, place_from_json
from nfhil.store.display import Displayable
from nfhil.store.records import from_pairs, pairs
from nfhil.store.result import Result

BEAM_SUFFIXES = (".npz", ".mat", ".json")
_COMPLEX = ("weights", "digital", "ideal_weights")
_REMEDY = "Make it again with `nfhil design --cover`, or `Beam.save`, as .npz, .mat or .json."


class _TargetRow(Section):
    role: Literal["cover", "avoid", "sidelobes"]
    name: str
    wanted_db: float
    reached_db: float
    gain_db: float
    ripple_db: float | None = None
    supported_db: float | None = None
    place: dict[str, float | list[float]] | None


class _About(Section):
    """All of a beam's file but its arrays. The defaults stand for a codeword that has only arrays."""

    format: Literal["nfhil-beam"] = "nfhil-beam"
    version: Literal[1] = 1
    method: str = "unknown"
    targets: list[_TargetRow] = Field(default_factory=list)
    gain_lost_db: float | None = None
    warnings: list[str] = Field(default_factory=list)
    warning_codes: list[str] = Field(default_factory=list)
    array: dict[str, list[float]] = Field(default_factory=dict)
    calibration: list[Annotated[list[float], Field(min_length=2, max_length=2)]] | None = None


@dataclass(frozen=True, eq=False)
class Beam(Displayable):
    """A beam from `design` or `load_beam`, and what it reaches by the array's model.

    Attributes:
        weights: The multipliers that the hardware forms: complex, shape (N,).
        codes: The shifter states, shape (N,); or (chains in use, N) on a fully connected array.
        digital: The complex weight of each RF chain in use.
        gain_codes: Each element's gain code, shape (N,). None if the array has no gain steps.
        ideal_weights: The weights before quantization, shape (N,).
        method: "optimise" or "paper".
        targets: A dict for each target. `role` is "cover", "avoid" or "sidelobes"; `name` and `place` say
            which it is. `gain_db` is over one element: the 5th percentile of a covered area, and the peak of
            anything else. `wanted_db` and `reached_db` are against the strongest covered level. A covered
            target has `ripple_db`, its median over its 5th percentile. An avoided receiver that was measured
            has `supported_db`, the deepest null that its readings support.
        gain_lost_db: What the nulls and the sidelobe ceiling cost in gain. None if that was not worked out.
        warnings: What was missed, in words, with the figure reached.
        warning_codes: The stable code of each of `warnings`.

    Example:
        >>> import nfhil
        >>> beam = nfhil.design("lab64", cover=[(10, 2)])
        >>> beam.codes.shape, round(beam.targets[0]["gain_db"])
        ((64,), 18)
    """

    weights: Complexes = field(repr=False)
    codes: Integers = field(repr=False)
    digital: Complexes = field(repr=False)
    gain_codes: Integers | None = field(repr=False)
    ideal_weights: Complexes = field(repr=False)
    method: str
    targets: list[dict[str, Any]] = field(repr=False)
    gain_lost_db: float | None
    warnings: list[str]
    warning_codes: list[str] = field(repr=False)
    _array: dict[str, list[float]] = field(repr=False)  # as `array_facts` gives them
    _element_gains: Complexes | None = field(repr=False)  # the calibration that it was designed with
    _bench: Bench | None = field(repr=False)

    @property
    def _places(self) -> list[tuple[str, Position | Area]]:
        """The role and the place of each target that has one."""
        return [(row["role"], place_from_json(row["place"])) for row in self.targets if row["place"]]

    def save(self, path: PathLike) -> None:
        """Write the beam for `load_beam`, `nfhil steer --beam` and `nfhil scan --beam`.

        Args:
            path: A .npz, .mat or .json file.

        Raises:
            InputError: The suffix is another, or the file cannot be written.
        """
        about = {name: getattr(self, name) for name in _About.model_fields if hasattr(self, name)}
        calibration = None if self._element_gains is None else pairs(self._element_gains)
        about = _About(**about, array=self._array, calibration=calibration).model_dump()
        weights = {name: getattr(self, name) for name in _COMPLEX}
        given = {"codes": np.atleast_2d(self.codes), "gain_codes": self.gain_codes}
        codes = {name: values.astype(np.uint16) for name, values in given.items() if values is not None}
        if require_suffix(Path(path), BEAM_SUFFIXES) == ".json":
            about |= {name: values.tolist() for name, values in codes.items()}
            write_json(Path(path), about | {name: pairs(values) for name, values in weights.items()})
        else:
            write_arrays(Path(path), {"about": json.dumps(about), **codes, **weights})


def load_beam(path: PathLike, bench: BenchLike | None = None) -> Beam:
    """Read a beam that `Beam.save` or `nfhil design` wrote.

    Args:
        path: A .npz, .mat or .json file.
        bench: The bench that it is for, as for `design`. Only `plot` needs it. Default: none.

    Returns:
        The beam, with its figures as they were when it was designed.

    Raises:
        InputError: The file is damaged, is from a later nfhil, or is for another array than the bench's.

    Example:
        >>> import nfhil
        >>> nfhil.design("lab64", cover=[(10, 2)]).save("beam.npz")
        >>> nfhil.load_beam("beam.npz").targets[0]["name"]
        '(10 deg, 2 m)'
    """
    loaded = None if bench is None else load_bench(bench)
    try:
        content, arrays = _read(Path(path))
        about = validate(_About, content, path, _REMEDY)
        for row in filter(lambda row: row.place, about.targets):
            place_from_json(row.place or {})
        weights, digital, ideal = (np.asarray(arrays[name], complex).ravel() for name in _COMPLEX)
        codes = _codes(arrays["codes"]).reshape(-1, len(weights))
        gain_codes = _codes(arrays["gain_codes"]).reshape(len(weights)) if "gain_codes" in arrays else None
        if not np.isfinite([*weights, *digital, *ideal]).all():
            raise ValueError
    except InputError:
        raise
    except (LookupError, TypeError, ValueError):
        raise InputError(f"{path} is damaged, or holds no single beam.", _REMEDY) from None
    is_fully_connected = about.array.get("shifters", [codes.size]) != [len(weights)]
    beam = Beam(
        weights,
        codes if is_fully_connected else codes[0],
        digital,
        gain_codes,
        ideal,
        **about.model_dump(exclude={"format", "version", "array", "calibration", "targets"}),
        targets=[row.model_dump(exclude_none=True) | {"place": row.place} for row in about.targets],
        _array=about.array,
        _element_gains=None if about.calibration is None else from_pairs(about.calibration),
        _bench=loaded,
    )
    if loaded is not None:
        formed(beam, loaded)
    return beam


def _codes(values: Any) -> Integers:
    """MATLAB may have saved them as floating point."""
    if not np.isin(values, np.arange(1 << 16)).all() or not np.size(values):
        raise ValueError
    return np.asarray(values).astype(int)


def _read(path: Path) -> tuple[dict[str, Any], dict[str, Any]]:
    """What is said about the beam, and its arrays."""
    if path.suffix.lower() != ".json":
        arrays = read_arrays(path, _REMEDY)
        about = json.loads(arrays["about"].item()) if "about" in arrays else {}
        return dict(about), {"ideal_weights": arrays["weights"], **arrays}
    about = read_json(path)
    if about.get("format") != "nfhil-beam":
        raise ValueError
    codes: dict[str, Any] = {name: about.pop(name) for name in ("codes", "gain_codes") if name in about}
    return about, {**codes, **{name: from_pairs(about.pop(name)) for name in _COMPLEX}}


def array_facts(bench: Bench, *, wiring: bool) -> dict[str, list[float]]:
    """What a beam's pattern depends on. The `wiring` matters only to what was measured through it."""
    geometry = bench.array.geometry
    facts: dict[str, Any] = {
        "elements": [geometry.rows, geometry.columns],
        "shifters": [bench.array.shifters],
        "frequency_hz": [bench.settings.array.frequency_hz],
        "spacing_m": geometry.spacing_m,
        "feed_m": geometry.feed_m or [],
        "model": geometry.fingerprint,
    }
    if wiring:
        facts["channel_of_element"] = bench.identity.channel_of_element
    return {name: list(map(float, values)) for name, values in facts.items()}


def require_same_array(made_for: dict[str, list[float]], bench: Bench, what: str) -> None:
    facts = array_facts(bench, wiring=True)
    for name, values in made_for.items():
        found, tolerance = facts.get(name, []), FINGERPRINT_TOLERANCE if name == "model" else 1e-9
        if len(found) != len(values) or not np.allclose(found, values, rtol=1e-6, atol=tolerance):
            raise InputError(
                f"{what} is for another array: its {name} differs.",
                "Use the bench and the calibration that it was made with.",
            )


def model_for(beam: Beam, bench: Bench) -> FrontEnd:
    """The bench's array, with the beam's own calibration if the bench has none."""
    require_same_array(beam._array, bench, "The beam")
    is_missing = bench.calibration is None and beam._element_gains is not None
    return replace(bench.array, element_gains=beam._element_gains) if is_missing else bench.array


def formed(beam: Beam | Result, bench: Bench) -> Beams:
    """The beam's own codes on the bench's array. Rounding its weights again could fill a null."""
    array, codes = bench.array, np.atleast_2d(beam.codes)[None]
    if isinstance(beam, Beam):
        require_same_array(beam._array, bench, "The beam")
    gains = None if beam.gain_codes is None or array.gain_steps is None else beam.gain_codes[None]
    if _takes(array, codes, len(beam.digital), gains):
        assembled = array.assemble(codes.astype(np.uint16), beam.digital[None], gains, normalise=False)
        if np.allclose(assembled.weights[0], beam.weights, atol=1e-4):
            return assembled
    raise InputError(
        "The beam is for another array: on this one, its codes give other weights.",
        "Use the bench and the calibration that it was made with.",
    )


def _takes(array: FrontEnd, codes: Integers, digital_count: int, gains: Integers | None) -> bool:
    if gains is not None and array.gain_steps is not None and gains.max() >= len(array.gain_steps):
        return False
    _, rows, elements = codes.shape
    has_chains = (
        rows == digital_count <= array.chains
        if array.fully_connected
        else (rows, digital_count) == (1, array.chains)
    )
    highest = array.shifter.off_code - (not array.shifter.switchable)
    return has_chains and elements == array.codes_per_chain and bool(codes.max() <= highest)
