"""Train hardware that only a vendor's library can reach. A board needs one method, and so does a meter."""

import numpy as np

import nfhil


class VendorLibrary:
    """A stand-in for such a library, so that this file runs anywhere. Put the real one in its place."""

    def __init__(self) -> None:
        wavelength_m, angle = 299_792_458 / 28e9, np.radians(25)
        x = (np.arange(64) - 31.5) * wavelength_m / 2
        distances = np.hypot(2 * np.sin(angle) - x, 2 * np.cos(angle))  # to a receiver 2 m away
        self._channel = np.exp(-2j * np.pi * distances / wavelength_m)
        self._delays_deg = np.zeros(64)

    def set_phase_delay(self, channel: int, degrees: float) -> None:
        self._delays_deg[channel - 1] = degrees

    def read_power_dbm(self) -> float:
        field = self._channel @ np.exp(-1j * np.radians(self._delays_deg))
        return float(10 * np.log10(abs(field) ** 2 + 1) - 70)


vendor = VendorLibrary()


class Board:
    def set_codes(self, codes: np.ndarray) -> None:
        # With 6 bits, state c is a delay of 360 c / 64 degrees. This library counts channels from 1.
        for channel, code in enumerate(codes, 1):
            vendor.set_phase_delay(channel, 360 * code / 64)


class Meter:
    def read_power(self) -> float:
        return 10 ** (vendor.read_power_dbm() / 10)  # linear power


if __name__ == "__main__":
    # Leave out meter= to use the bench's own [receiver] or [meter]. From the command line:
    # nfhil train lab64 --board vendor_library:Board --meter vendor_library:Meter
    result = nfhil.train("lab64", board=Board(), meter=Meter(), strategy="adaptive")
    print(result.estimate, *result.warnings, sep="\n")
