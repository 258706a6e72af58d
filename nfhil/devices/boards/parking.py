"""The safest pattern for a board whose elements cannot be switched off."""

import numpy as np

from nfhil.codebook.beams import Beams
from nfhil.codebook.frontend import FrontEnd

SCATTERED = "its phases are scattered, so that it forms no beam"
SWITCHED_OFF = "its elements are switched off"


def scattered(array: FrontEnd) -> Beams:
    """The Rudin-Shapiro signs. With 2**k elements no direction gets over twice the mean power, while equal
    phases put N times the mean on boresight. They need only one bit, and serve a planar array too."""
    index = np.arange(array.elements)
    adjacent_ones = np.bitwise_count(index & index >> 1)
    return array.realise(np.where(adjacent_ones % 2, -1, 1).astype(complex))
