import numpy as np
import pytest

from nfhil.devices.boards.driver import scattered
from tests.support import small_bench


@pytest.mark.parametrize(("shape", "most"), [((1, 64), 2.01), ((16, 16), 2.01), ((1, 50), 6)])
def test_no_direction_gets_much_more_than_the_mean_power(shape, most):
    region = {"elevation_deg": [0, 0]}
    array = small_bench(array={"elements": list(shape), "phase_bits": 1}, region=region).array
    pattern = abs(np.fft.fft2(scattered(array).weights.reshape(shape), (256, 1024))) ** 2
    assert pattern.max() < most  # equal phases give N
