"""The two-phase baseline (Zhang, Wu and You, IEEE Wireless Commun. Lett. 11(12), 2022).

A near receiver is lit by a run of far-field beams, and lies near the middle of that run. So sweep the angles
with plane waves, and then the range rings at the middle angle and its two neighbours.
"""

import numpy as np

from nfhil.inference.outcome import Estimate, Outcome
from nfhil.model.grid import Grid
from nfhil.strategies.exhaustive import grid_shape, sweep_grid
from nfhil.strategies.protocol import Probes, Search, Task


def two_phase(task: Task) -> Search:
    grid = Grid(task.region, grid_shape(task), task.settings.range_spacing)
    angles, elevations, rings = grid.shape
    far = Grid(task.region.far_field(), (angles, elevations, 1))
    planned = far.size + 3 * rings
    powers = yield from sweep_grid(task, far, planned)
    dominant = far.cells()[powers >= powers.max() / 2]
    angle, elevation, _ = np.quantile(dominant, 0.5, axis=0, method="lower")
    first = np.clip(angle - 1, 0, max(angles - 3, 0))
    cells = np.indices((min(3, angles), 1, rings)).reshape(3, -1).T + np.array([first, elevation, 0])
    points = grid.centres(cells)
    beams = task.array.focus(points)
    powers = yield Probes(beams, "range", points, planned)
    best = int(powers.argmax())
    return Outcome(beams[best], Estimate.at(points[best]), float(powers[best]))
