"""Stands in for TMYTEK's `tlkcore`: it fails only by its return code, and takes over the root logger."""

import enum
import logging
from types import SimpleNamespace

import numpy as np


class RetCode(enum.Enum):
    OK, ERROR, ERROR_GET_SN, ERROR_SCAN, ERROR_BF_GAIN, ERROR_BF_PHASE = 0, 2, 10, 12, 105, 106


class RFMode(enum.Enum):
    TX, RX = 0, 1


class RefusedError(Exception):
    pass


def require(is_fine, code=RetCode.ERROR):
    if not is_fine:
        raise RefusedError(code)


class Beamformer:
    def __init__(self, channels):
        self.phases_deg, self.gains_db = np.zeros(channels), np.zeros(channels)
        self.is_off, self.mode, self.ghz = np.ones(channels, bool), None, None

    @property
    def weights(self):
        return ~self.is_off * 10 ** (self.gains_db / 20) * np.exp(1j * np.radians(self.phases_deg))

    def setRFMode(self, mode):
        self.mode = RFMode(mode)

    def switchChannel(self, channel, disable):
        require(isinstance(disable, bool))
        self.is_off[slice(None) if channel == 0 else channel - 1] = disable


class BBox(Beamformer):
    tables_ghz = (27.5, 28.0, 28.5)

    def getFrequencyList(self):
        return list(self.tables_ghz)

    def setOperatingFreq(self, freq):
        require(freq in self.tables_ghz)
        self.ghz = freq

    def getDR(self, rf_mode):
        require(self.ghz)
        return [[-2.0, 13.5], [-10.0, 5.0]][rf_mode.value]

    def getELEDR(self):
        return [[4.5, 4.0, 5.5, 4.5], [1.0, 2.0, 2.0, 2.0]]

    def getChannelCount(self):
        return len(self.is_off)

    def setChannelGainPhase(self, channel, gain_db, phase_deg):
        require(channel == 0 and len(gain_db) == len(phase_deg) == len(self.is_off))
        require(all(type(phase) is int and 0 <= phase < 360 for phase in phase_deg), RetCode.ERROR_BF_PHASE)
        least, most = self.getDR(self.mode)
        require(all(least <= gain <= most for gain in gain_db), RetCode.ERROR_BF_GAIN)
        self.gains_db, self.phases_deg = np.array(gain_db), np.array(phase_deg)


class BBoard(Beamformer):
    def setChannelPhaseStep(self, channel, phase_step):
        require(1 <= channel <= 4 and type(phase_step) is int and 0 <= phase_step <= 63)
        self.phases_deg[channel - 1] = 5.625 * phase_step

    def setChannelGainStep(self, channel, gain_step):
        require(1 <= channel <= 4 and type(gain_step) is int and 0 <= gain_step <= 15)
        self.gains_db[channel - 1] = -0.5 * gain_step


class RISController:
    """Two modules, each with two rows of four."""

    def __init__(self):
        self.patterns = {}

    def getRISModuleInfo(self):
        band = {"central": 28000, "min": 26000, "max": 30000, "step": 100}
        return {
            name: {"antenna_size": [4, 2], "element_spacing": [5400, 5400], "freq_mhz": band} for name in "12"
        }

    def setRISPattern(self, module_pattern):
        patterns = module_pattern if isinstance(module_pattern, dict) else {1: module_pattern}
        require(all(module in (1, 2) and np.shape(rows) == (2, 4) for module, rows in patterns.items()))
        self.patterns |= patterns


def library(units):
    """`units` has each one by its serial number, address and type. The service's `open` are in use."""

    class TLKCoreService:
        open = {}  # noqa: RUF012

        def __init__(self, web_callback=None, web_client_id=None, working_root=None):
            assert web_callback is None and working_root
            logging.basicConfig(level=logging.DEBUG, force=True)

        def initDev(self, sn, address="", dev_type=-1):
            if (sn, address, dev_type) not in units or sn in self.open:
                return answer(RetCode.ERROR_SCAN)
            self.open[sn] = units[sn, address, dev_type]
            return answer(RetCode.OK)

        def DeInitDev(self, sn):
            return answer(RetCode.OK if self.open.pop(sn, None) else RetCode.ERROR_GET_SN)

        def __getattr__(self, name):
            def call(sn, *arguments):
                try:
                    require(sn in self.open, RetCode.ERROR_GET_SN)
                    return answer(RetCode.OK, getattr(self.open[sn], name)(*arguments))
                except RefusedError as refusal:
                    return answer(*refusal.args)

            assert name != "scanDevices"
            return call

    return SimpleNamespace(TLKCoreService=TLKCoreService, RetCode=RetCode, RFMode=RFMode)


def answer(code, data=None):
    return SimpleNamespace(RetCode=code, RetMsg=code.name.lower(), RetData=data)
