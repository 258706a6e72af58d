"""Analog Devices' CN0566 Phaser, receiving, through pyadi-iio. It has run against an emulator only."""

from typing import Any

import numpy as np

from nfhil.devices.adi import connect
from nfhil.errors import InputError
from nfhil.model.types import Integers

ELEMENTS = 8
USUAL_IF_HZ = 2.2e9
_BAND_HZ = (9e9, 11.5e9)  # wider than its 10 to 10.7 GHz, so that only a plain mistake is refused
_FULL_GAIN = 127


class Phaser:
    def __init__(
        self,
        frequency_hz: float,
        elements: int,
        states: int,
        port: str | None = None,
        if_hz: float = USUAL_IF_HZ,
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
        self._states, self._oscillator_hz = states, frequency_hz + if_hz
        self._phaser = connect("CN0566", port, "board", "ip:phaser.local")
        self._phaser.configure("rx")
        self._phaser.lo = self._oscillator_hz  # after opening, which resets it
        self._codes = np.full(ELEMENTS, -1)  # as last written

    def identify(self) -> str:
        return "CN0566 Phaser"

    def snapshot(self) -> dict[str, Any]:
        return {"oscillator_hz": self._phaser.lo}

    def set_codes(self, codes: Integers) -> None:
        """Each write is a round trip, so only what has changed is written."""
        before, self._codes = self._codes, np.full(ELEMENTS, -1)  # unknown, should a write fail
        for number in np.flatnonzero(codes != before):
            element, is_off = self._phaser.elements[number + 1], codes[number] == self._states
            if is_off or before[number] in (-1, self._states):
                element.rx_gain, element.rx_attenuator = (0 if is_off else _FULL_GAIN), bool(is_off)
            element.rx_phase = float(-codes[number] * 360 / self._states % 360)  # the chip's phase advances
        self._phaser.latch_rx_settings()
        self._codes = codes.copy()

    def park(self) -> str:
        self.set_codes(np.full(ELEMENTS, self._states))
        return "its elements are switched off, with the least gain and the attenuator in"


phaser = Phaser
