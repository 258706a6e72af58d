"""From targets to a beam, with what it reaches."""

import math
from dataclasses import dataclass, replace

from numpy.linalg import norm

from nfhil.codebook.beams import Beams
from nfhil.codebook.frontend import FrontEnd
from nfhil.errors import InputError
from nfhil.model.grid import Region
from nfhil.model.types import Complexes
from nfhil.shaping.assessment import Row, assess, beam_gain_db
from nfhil.shaping.cost import Cost
from nfhil.shaping.optimiser import optimise
from nfhil.shaping.published import design_as_published
from nfhil.shaping.targets import Targets
from nfhil.warning import RunWarning

METHODS = ("optimise", "paper")
_COSTLY_DB = 3.0


@dataclass(frozen=True)
class Design:
    ideal_weights: Complexes
    beam: Beams
    rows: list[Row]
    loss_db: float | None  # of gain, to the nulls and the ceiling
    warnings: list[RunWarning]


def design_beam(array: FrontEnd, region: Region, targets: Targets, method: str, seed: int) -> Design:
    if method not in METHODS:
        raise InputError(f"There is no method {method!r:.40}.", f"Give one of: {', '.join(METHODS)}.")
    loss_db, warnings = None, []
    if method == "paper":
        ideal, beam = design_as_published(array, region, targets, seed)
    else:
        cost = Cost(array, targets)
        ideal, beam = optimise(array, cost, seed)
        if cost.is_thinned:
            warnings.append(RunWarning("target-too-large"))
        elif targets.avoid or targets.sidelobe_db is not None:
            free = replace(targets, avoid=[], sidelobe_db=None)
            free_beam = optimise(array, Cost(array, free), seed)[1]
            free_db, held_db = (beam_gain_db(array, free, found.weights[0]) for found in (free_beam, beam))
            loss_db = max(free_db - held_db, 0.0)
            # What a taper's attenuators absorb is its usual price, and no sign of targets in conflict.
            absorbed_db = 20 * math.log10(norm(free_beam.weights) / norm(beam.weights))
            if loss_db - absorbed_db > _COSTLY_DB:
                warnings.append(RunWarning("limits-costly", loss_db=loss_db))
    rows, misses = assess(array, targets, beam.weights[0])
    return Design(ideal, beam, rows, loss_db, warnings + misses)
