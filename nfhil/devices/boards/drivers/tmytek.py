"""TMYTEK's BBox One and Lite, BBoard and XRifle surface, through `tlkcore`. No unit has been tried.

The maker does not give the sign of the phase. It is taken to advance, and a calibration finds out.
"""

import logging
import threading
from collections import Counter
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from functools import cache
from pathlib import Path
from typing import Any

import numpy as np

from nfhil.errors import DeviceError, InputError
from nfhil.model.types import Integers, Reals

# The maker's device types, by the band in GHz.
_TYPES = {
    "bbox-one": {26: 19, 28: 9, 39: 10},
    "bbox-lite": {26: 18, 28: 7, 39: 8},
    "bboard": {26: 17, 28: 12, 39: 13},
    "xrifle": {28: 28},
}
_TABLE_REACH_GHZ = 0.26  # a BBox has a table for each half GHz
_BBOARD_PHASE_STEPS, _BBOARD_GAIN_STEP_DB, _BBOARD_GAIN_STEPS = 64, 0.5, 15
_ALL_CHANNELS = 0
_lock = threading.Lock()  # the tiles of an array share the library, which may not bear threads
_users: Counter[str] = Counter()  # of each unit: a surface's modules share one controller


def tmytek(
    model: str,
    serial: str,
    frequency_hz: float,
    shape: tuple[int, int],
    states: int,
    port: str | None = None,
    gain_amplitudes: Sequence[float] = (1.0,),
    mode: str = "tx",
    gain_db: float | None = None,
    band_ghz: int | None = None,
    module: int = 1,
    folder: str = ".",
) -> "_Unit":
    """The bench's `board.options` give `model` and `serial`, and may give those from `mode` on."""
    if model not in _TYPES or mode not in ("tx", "rx"):
        raise InputError(
            f"board.options has the model '{model}' and the mode '{mode}'.",
            f"Choose a model from {', '.join(_TYPES)}, and the mode tx or rx.",
        )
    if port is None:
        raise InputError(
            "'board.port' is missing, and nfhil never scans for devices.",
            'Give the unit\'s address, such as "192.168.100.111".',
        )
    # Two bands overlap, so the label on the unit comes first: it ends in its band.
    bands, labelled = _TYPES[model], serial.rpartition("-")[2]
    band = band_ghz or next((each for each in bands if str(each) == labelled), None)
    band = min(bands, key=lambda each: abs(each - (band or frequency_hz / 1e9)))
    unit: _Unit = {"xrifle": XRifle, "bboard": BBoard}.get(model, BBox)(
        serial, port, bands[band], Path(folder)
    )
    try:
        if isinstance(unit, XRifle):
            unit.set_up(module, frequency_hz, shape, states)
        elif isinstance(unit, _Beamformer):
            levels_db = 20 * np.log10(np.maximum(gain_amplitudes, 1e-10))
            unit.set_up(mode, frequency_hz, shape[0] * shape[1], states, levels_db, gain_db)
    except BaseException:
        unit.close()
        raise
    return unit


class _Unit:
    def __init__(self, serial: str, address: str, device_type: int, folder: Path) -> None:
        self._serial, self._settings = serial, dict[str, Any](device_type=device_type)
        self._library, self._service = _service(folder.absolute())
        if not _users[serial]:
            self._call("initDev", address, device_type)  # with both of these, it does not scan
        _users[serial] += 1

    def identify(self) -> str:
        return f"TMYTEK {type(self).__name__} {self._serial}"

    def snapshot(self) -> dict[str, Any]:
        return self._settings

    def close(self) -> None:
        _users[self._serial] -= 1
        if not _users[self._serial]:
            self._call("DeInitDev")

    def _call(self, name: str, *arguments: Any) -> Any:
        """A failure shows only in the answer's code."""
        with _lock:
            answer = getattr(self._service, name)(self._serial, *arguments)
        if answer.RetCode is not self._library.RetCode.OK:
            raise DeviceError(
                f"TMYTEK's {name}() failed for {self._serial} with {answer.RetCode.name}: {answer.RetMsg}.",
                "Check board.port, the serial number and the model, and that no other program is using it.",
            )
        return answer.RetData


class _Beamformer(_Unit):
    def set_up(
        self,
        mode: str,
        frequency_hz: float,
        elements: int,
        states: int,
        levels_db: Reals,
        gain_db: float | None,
    ) -> None:
        self._mode = self._library.RFMode[mode.upper()]
        self._call("setRFMode", self._mode)
        self._settings["mode"], self._states = mode, states
        channels = self._set_up_gains(frequency_hz, levels_db, gain_db)
        if elements != channels:
            raise InputError(f"This unit has {channels} channels, not {elements}.", "Correct array.elements.")
        self._gains: Integers = np.full(elements, levels_db.argmax())
        self._is_off = np.zeros(elements, bool)
        self._call("switchChannel", _ALL_CHANNELS, False)

    def _set_up_gains(self, frequency_hz: float, levels_db: Reals, gain_db: float | None) -> int:
        """Gives the count of channels."""
        raise NotImplementedError

    def _write(self, cycles: Reals) -> None:
        """Each channel's phase, as a share of 360 degrees, and the gains that were last set."""
        raise NotImplementedError

    def set_gains(self, codes: Integers) -> None:
        self._gains = codes

    def set_codes(self, codes: Integers) -> None:
        self._write(-codes / self._states % 1)
        for channel in np.flatnonzero((codes == self._states) != self._is_off).tolist():
            self._call("switchChannel", channel + 1, not self._is_off[channel])
            self._is_off[channel] ^= True

    def park(self) -> str:
        self._call("switchChannel", _ALL_CHANNELS, True)
        self._is_off[:] = True
        return "its channels are switched off"


class BBox(_Beamformer):
    def _set_up_gains(self, frequency_hz: float, levels_db: Reals, gain_db: float | None) -> int:
        known_ghz = self._call("getFrequencyList")
        if not known_ghz:
            raise InputError(
                f"tlkcore has no calibration table for {self._serial}.",
                f"Put the maker's {self._serial}_*GHz.csv in files/, under board.options.folder.",
            )
        table_ghz = min(known_ghz, key=lambda ghz: abs(ghz - frequency_hz / 1e9))
        if abs(table_ghz - frequency_hz / 1e9) > _TABLE_REACH_GHZ:
            raise InputError(
                f"This unit has tables for {', '.join(map(str, known_ghz))} GHz, not {frequency_hz / 1e9:g}.",
                "Correct array.frequency_hz, or add that table.",
            )
        self._call("setOperatingFreq", table_ghz)
        least_db, most_db = self._call("getDR", self._mode)
        self._levels_db = levels_db + (most_db if gain_db is None else gain_db)
        if not least_db - 1e-6 <= self._levels_db.min() <= self._levels_db.max() <= most_db + 1e-6:
            raise InputError(
                f"This unit's gain runs from {least_db:g} to {most_db:g} dB, and the bench asks for "
                f"{self._levels_db.min():g} to {self._levels_db.max():g}.",
                "Correct board.options.gain_db, or array.gain_steps_db.",
            )
        if (
            np.ptp(levels_db)
            and np.ptp(levels_db) > (span_db := min(self._call("getELEDR")[self._mode.value])) + 1e-6
        ):
            raise InputError(
                f"Channels that share a chip can differ by only {span_db:g} dB on this unit.",
                "Keep array.gain_steps_db within that.",
            )
        self._settings |= {"table_ghz": table_ghz, "gain_db": float(self._levels_db.max())}
        return self._call("getChannelCount")

    def _write(self, cycles: Reals) -> None:
        # In one call, since the maker warns that a loop over the channels can fail.
        phases_deg = np.round(360 * cycles).astype(int) % 360
        gains_db = self._levels_db[self._gains].round(2)
        self._call("setChannelGainPhase", _ALL_CHANNELS, gains_db.tolist(), phases_deg.tolist())


class BBoard(_Beamformer):
    def _set_up_gains(self, frequency_hz: float, levels_db: Reals, gain_db: float | None) -> int:
        self._gain_steps = np.round(-levels_db / _BBOARD_GAIN_STEP_DB).astype(int)
        if (
            gain_db is not None
            or self._gain_steps.max() > _BBOARD_GAIN_STEPS
            or _BBOARD_PHASE_STEPS % self._states
        ):
            raise InputError(
                "A BBoard has 6 phase bits and 7.5 dB of gain steps, and no gain in dB.",
                "Correct array.phase_bits or array.gain_steps_db, and leave out board.options.gain_db.",
            )
        self._written: dict[tuple[str, int], int] = {}
        return 4

    def _write(self, cycles: Reals) -> None:
        """Each write is a round trip, so only what has changed is written."""
        phase_steps = np.round(_BBOARD_PHASE_STEPS * cycles).astype(int) % _BBOARD_PHASE_STEPS
        for name, steps in (
            ("setChannelGainStep", self._gain_steps[self._gains]),
            ("setChannelPhaseStep", phase_steps),
        ):
            for channel, step in enumerate(steps.tolist(), 1):
                if self._written.pop((name, channel), None) != step:
                    self._call(name, channel, step)
                self._written[name, channel] = step


class XRifle(_Unit):
    """It has no read-back: what the library gives may be only its own copy of the pattern."""

    def set_up(self, module: int, frequency_hz: float, shape: tuple[int, int], states: int) -> None:
        modules = self._call("getRISModuleInfo")
        if (info := modules.get(str(module))) is None:
            raise InputError(
                f"The controller has the module(s) {', '.join(modules)}, and no {module}.",
                "Correct board.options.module.",
            )
        (columns, rows), band_mhz = info["antenna_size"], info["freq_mhz"]
        if (shape, states) != ((rows, columns), 2) or not band_mhz["min"] <= frequency_hz / 1e6 <= band_mhz[
            "max"
        ]:
            raise InputError(
                f"Module {module} has {rows} rows of {columns} one-bit elements, for {band_mhz['min']:g} to "
                f"{band_mhz['max']:g} MHz.",
                "Correct array.elements, array.phase_bits and array.frequency_hz.",
            )
        self._module, self._shape = module, shape
        self._settings |= {"module": module, **info}

    def set_codes(self, codes: Integers) -> None:
        rows = codes.reshape(self._shape).tolist()
        self._call("setRISPattern", rows if self._module == 1 else {self._module: rows})


@cache
def _service(folder: Path) -> tuple[Any, Any]:
    with _logging_kept():
        try:
            import tlkcore
        except ImportError as error:
            raise InputError(
                f"TMYTEK's units need tlkcore: {error}.",
                "Install it: pip install tlkcore, or nfhil's extra 'tmytek'. It needs Python 3.11 or 3.12.",
            ) from None
        return tlkcore, tlkcore.TLKCoreService(working_root=str(folder))


@contextmanager
def _logging_kept() -> Iterator[None]:
    """tlkcore takes over the root logger, both when it is imported and when its service is made."""
    root = logging.getLogger()
    handlers, level = root.handlers.copy(), root.level
    loggers = [each for each in root.manager.loggerDict.values() if isinstance(each, logging.Logger)]
    enabled = [logger for logger in loggers if not logger.disabled]
    try:
        yield
    finally:
        root.handlers[:] = handlers
        root.setLevel(level)
        for logger in enabled:
            logger.disabled = False
