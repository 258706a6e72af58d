"""What is said of a user's strategy, whose probes nfhil did not choose."""

import numpy as np
import pytest

import nfhil
from tests.support import Meter, spherical_wave

PLACE = nfhil.Position(20, 2)


@pytest.mark.parametrize(
    "offsets_deg", [[0], [0] * 12, np.linspace(-0.5, 0.5, 9), np.linspace(-3, 3, 25), np.arange(-40, 40)]
)
@pytest.mark.parametrize("knows_noise", [False, True])
def test_perfect_beams_raise_no_alarm(offsets_deg, knows_noise):
    def near(task):
        yield [task.focus(nfhil.Position(20 + offset, 2)) for offset in offsets_deg]

    meter = Meter(spherical_wave(20, 2), 20)
    noise_power = meter.noise_power if knows_noise else None
    assert nfhil.train("lab64", strategy=near, measure=meter, noise_power=noise_power).warnings == []


def test_an_answer_that_its_own_readings_belie_is_named():
    def stubborn(task):
        yield [task.focus(nfhil.Position(angle, 2)) for angle in range(-50, 50)]
        return nfhil.Position(21.5, 2)

    (warning,) = nfhil.train("lab64", strategy=stubborn, measure=Meter(spherical_wave(20, 2))).warnings
    assert "do not settle on this beam" in warning
