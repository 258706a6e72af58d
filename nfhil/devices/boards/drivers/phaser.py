"""Analog Devices' CN0566 Phaser, receiving, through pyadi-iio. It has run against an emulator only."""

import time
from collections.abc import Sequence
from typing import Any

import numpy as np

from nfhil.devices.adi import connect
from nfhil.errors import InputError
from nfhil.model.types import Integers

ELEMENTS = 8
USUAL_IF_HZ = 2.2e9
_BAND_HZ = (9e9, 11.5e9)  # wider than its 10 to 10.7 GHz, so that only a plain mistake is refused
_FULL_GAIN = 127
_LOCK_S = 0.02  # for its synthesiser


class Phaser:
    source_band_hz = (10.0e9, 10.7e9)  # the kit's HB100 lies anywhere in this

    def __init__(
        self,
        frequency_hz: float,
        elements: int,
        states: int,
        port: str | None = None,
        if_hz: float = USUAL_IF_HZ,
        gain_amplitudes: Sequence[float] = (1.0,),
    ) -> None:
        """It mixes the signal down to `if_hz`, with an oscillator above the signal."""
        if elements != ELEMENTS or states not in (2, 4, 8, 16, 32, 64, 128):
            raise InputError(
                f"A Phaser has {ELEMENTS} elements of up to 7 bits, not {elements} of {states} states.",
                "Start from `nfhil init --from cn0566`.",
            )
        if not _BAND_HZ[0] < frequency_hz < _BAND_HZ[1]:
            raise InputError(
                f"A Phaser receives at 10 to 10.7 GHz, and array.frequency_hz is {frequency_hz:g}.",
                "Give the frequency of your source.",
            )
        self._states, self._if_hz = states, if_hz
        self._phaser = connect("CN0566", port, "board", "ip:phaser.local")
        self._phaser.configure("rx")
        self.tune(frequency_hz)  # after opening, which resets it
        self._codes = np.full(ELEMENTS, -1)  # as last written
        # ADI's own code takes the gain register to be proportional to the amplitude.
        self._register_of_gain = np.round(_FULL_GAIN * np.array(gain_amplitudes)).astype(int)
        self._wanted_gains, self._gains = np.full(ELEMENTS, _FULL_GAIN), np.full(ELEMENTS, -1)

    def identify(self) -> str:
        return "CN0566 Phaser"

    def snapshot(self) -> dict[str, Any]:
        return {"oscillator_hz": self._phaser.lo}

    def set_gains(self, codes: Integers) -> None:
        """They are written and latched with the phases."""
        self._wanted_gains = self._register_of_gain[codes]

    def tune(self, frequency_hz: float) -> None:
        """Bring this frequency to the intermediate one."""
        self._phaser.lo = frequency_hz + self._if_hz
        time.sleep(_LOCK_S)

    def set_codes(self, codes: Integers) -> None:
        """Each write is a round trip, so only what has changed is written."""
        gains = np.where(codes == self._states, 0, self._wanted_gains)
        new_codes, new_gains = codes != self._codes, gains != self._gains
        self._codes = self._gains = np.full(ELEMENTS, -1)  # unknown, should a write fail
        for number in range(ELEMENTS):
            element = self._phaser.elements[number + 1]
            if new_gains[number]:
                element.rx_gain, element.rx_attenuator = int(gains[number]), not gains[number]
            if new_codes[number]:  # the chip's phase advances
                element.rx_phase = float(-codes[number] * 360 / self._states % 360)
        self._phaser.latch_rx_settings()
        self._codes, self._gains = codes.copy(), gains

    def park(self) -> str:
        self.set_codes(np.full(ELEMENTS, self._states))
        return "its elements are switched off, with the least gain and the attenuator in"


phaser = Phaser
