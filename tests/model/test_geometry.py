import json

import numpy as np
import pytest

from nfhil.model.geometry import Geometry, Position
from nfhil.model.grid import Grid, Region
from tests.support import DATA, LIGHT

TRACED = json.loads((DATA / "ray_traced_free_space.json").read_text())


def correlation(a, b):
    return abs(np.vdot(a, b)) / np.linalg.norm(a) / np.linalg.norm(b)


@pytest.mark.parametrize("case", TRACED, ids=lambda case: f"{case['elements']}-{case['angle_deg']}")
def test_response_matches_a_ray_tracer(case):
    wavelength = LIGHT / case["frequency_hz"]
    geometry = Geometry(1, case["elements"], wavelength, (wavelength / 2, wavelength / 2))
    traced = np.array(case["re"]) + 1j * np.array(case["im"])
    assert correlation(geometry.response(Position(case["angle_deg"], case["range_m"]).point), traced) > 0.99
    assert correlation(geometry.response(Position(-case["angle_deg"], case["range_m"]).point), traced) < 0.5


def test_a_surface_counts_from_the_top_left_and_adds_the_feed_path():
    feed = np.array([-0.2, 0.1, 0.4])
    elements = np.array([[x, y, 0] for y in (0.015, -0.015) for x in (-0.02, 0, 0.02)])
    azimuth, elevation = np.radians([25, -15])
    point = 0.3 * np.array(
        [np.cos(elevation) * np.sin(azimuth), np.sin(elevation), np.cos(elevation) * np.cos(azimuth)]
    )
    path = np.linalg.norm(elements - point, axis=1) + np.linalg.norm(elements - feed, axis=1)
    response = Geometry(2, 3, 0.05, (0.03, 0.02), tuple(feed)).response(Position(25, 0.3, -15).point)
    assert correlation(response, np.exp(-2j * np.pi * path / 0.05)) == pytest.approx(1, abs=1e-6)


def test_the_far_field_is_a_plane_wave():
    response = Geometry(1, 8, 0.01, (0.005, 0.005)).response(np.array([0.5, 0, 0]))
    assert np.angle(response[1:] / response[:-1]) == pytest.approx(np.pi / 2, abs=1e-4)


@pytest.mark.parametrize(
    ("spacing", "ranges"), [("metres", [3.25, 1.75]), ("inverse", [1 / 0.4375, 1 / 0.8125])]
)
def test_rings_are_even_in_metres_or_in_their_inverse(spacing, ranges):
    grid = Grid(Region((-30, 30), (1, 4)), (1, 1, 2), spacing)
    assert 1 / grid.centres(grid.cells())[:, 2] == pytest.approx(ranges)
