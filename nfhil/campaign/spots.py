"""From a user's `at` to the spots of a calibration, and a positioner that visits them."""

from collections.abc import Sequence
from dataclasses import replace
from numbers import Real

from nfhil.bench.load import Bench
from nfhil.bench.places import Place, position_of
from nfhil.campaign.planning import with_positioner
from nfhil.errors import InputError
from nfhil.model.geometry import Position

Spots = Place | Sequence[Place]  # or "auto"
_MOST_SPOTS = 12


def planned_spots(bench: Bench, at: Spots, is_simulated: bool) -> tuple[Bench, list[Position]]:
    """With several spots and no positioner, the bench is given one that asks the user."""
    places = _listed(at)
    is_automatic = any(isinstance(place, str) and place == "auto" for place in places)
    if is_automatic and len(places) > 1:
        raise InputError("--at auto chooses every spot itself.", "Give it alone, or name all the spots.")
    if bench.settings.positioner is None and (is_automatic or len(places) > 1):
        by_hand = replace(bench, settings=bench.changed(positioner={"profile": "manual"}).settings)
        bench = with_positioner(bench, simulate=True) if is_simulated else by_hand
    geometry, positioner = bench.array.geometry, bench.settings.positioner
    if is_automatic:
        from nfhil.inference.spot_choice import choose_spots  # it brings in SciPy

        assert positioner is not None
        if not positioner.moves_in_range and len(set(positioner.range_m or ())) != 1:
            raise InputError(
                "The positioner has no range_axis, so --at auto must be told the receiver's range.",
                "Give it as both ends of positioner.range_m.",
            )
        spots = choose_spots(geometry, bench.reach)
    else:
        spots = [position_of(place, geometry) for place in places]
    if len(set(spots)) < len(spots) or len(spots) > _MOST_SPOTS:
        raise InputError(
            "A spot comes twice." if len(spots) <= _MOST_SPOTS else f"There are over {_MOST_SPOTS} spots.",
            "Give four or five, at different angles and ranges.",
        )
    if positioner is not None and len(spots) > 1:
        positioner.require_visitable(spots)
    return bench, spots


def _listed(at: Spots) -> list[Place]:
    if isinstance(at, str | Position) or not hasattr(at, "__len__") or not len(at) or isinstance(at[0], Real):
        return [at]  # type: ignore[list-item]
    return list(at)  # type: ignore[arg-type]
