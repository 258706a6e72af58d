"""A virtual CN0566 Phaser: two ADAR1000s whose settings take effect when loaded, and its oscillator."""

from functools import partial

import numpy as np

from nfhil.model.types import Integers
from nfhil.sim.air import Air
from nfhil.sim.devices.iiod import Iiod, IioDevice, Key
from nfhil.sim.faults import Faults

_ANTENNAS_OF_CHIP = {"BEAM0": (6, 7, 4, 5), "BEAM1": (2, 3, 0, 1)}  # on its channels 0 to 3
_FULL_GAIN = 127
_OSCILLATOR = "OUTPUT altvoltage0"
_CHIP_SETTINGS = """
    reset pol rx_en tx_en rx_load_spi tx_load_spi tr_source tr_spi sequencer_enable beam_mem_enable
    bias_ctrl bias_enable bias_mem_enable sw_drv_en_pol sw_drv_en_tr sw_drv_tr_state
    rx_lna_enable rx_vga_enable rx_vm_enable tx_drv_enable tx_vga_enable tx_vm_enable
    bias_current_rx bias_current_rx_lna bias_current_tx bias_current_tx_drv
    lna_bias_off lna_bias_on lna_bias_out_enable
"""
_RAMP_SETTINGS = """
    adi,delay-clk-sel-pfd-x-clk1-enable adi,delay-start-enable adi,delay-start-word adi,ramp-delay-enable
    adi,single-full-triangle-enable adi,txdata-trigger-delay-enable adi,txdata-trigger-enable
"""
_PINS = ("vctrl_1", "vctrl_2", "div_mr", "div_s0", "div_s1", "div_s2", "rx_load", "tr", "tx_sw")


class VirtualPhaser:
    """`order` is the element that each antenna feeds, as the Phaser numbers its antennas."""

    def __init__(self, air: Air, faults: Faults, host: str, order: Integers) -> None:
        self._air, self._faults, self._order = air, faults, order
        self._synthesiser, self._amplitudes = _synthesiser(), np.zeros(len(order))
        air.change(air.codes * 0 + air.array.shifter.off_code)  # silent until gains are loaded
        chips = [self._chip(label) for label in _ANTENNAS_OF_CHIP]
        self._iiod = Iiod([self._synthesiser, _monitor(), _pins(), *chips], host)
        self.uri = self._iiod.uri

    def close(self) -> None:
        self._iiod.close()

    @property
    def oscillator_hz(self) -> float:
        return 4 * self._synthesiser.number(_OSCILLATOR, "frequency")

    def _chip(self, label: str) -> IioDevice:
        chip = IioDevice("adar1000", label=label)
        chip.accept = partial(self._on_write, chip)
        chip.define("", _CHIP_SETTINGS)
        chip.define("DEBUG", "direct_reg_access")
        inputs, outputs = ([f"{way} voltage{channel}" for channel in range(4)] for way in ("INPUT", "OUTPUT"))
        chip.define(inputs + outputs, "attenuation hardwaregain phase powerdown")
        chip.define(outputs, "pa_bias_off pa_bias_on")
        return chip

    def _on_write(self, chip: IioDevice, key: Key, value: str) -> str:
        if key == ("", "rx_load_spi") and not self._faults.holds("frozen-beam"):
            codes, states = self._air.codes.copy(), len(self._air.array.shifter.states)
            steps = self._air.array.gain_steps
            for channel, element in enumerate(self._order.take(_ANTENNAS_OF_CHIP[chip.label or ""])):
                setting = partial(chip.number, f"INPUT voltage{channel}")
                is_on = setting("hardwaregain") > 0 and setting("attenuation") and not setting("powerdown")
                codes[0, element] = -round(setting("phase") / 360 * states) % states if is_on else states
                self._amplitudes[element] = setting("hardwaregain") / _FULL_GAIN
            gains = None if steps is None else abs(abs(steps) - self._amplitudes[:, None]).argmin(axis=1)
            self._air.change(codes, gains=gains)
            if chip.label == "BEAM1":
                self._faults.count_beam()
        return value


def _synthesiser() -> IioDevice:
    synthesiser = IioDevice("adf4159")
    synthesiser.define(_OSCILLATOR, "frequency", 2_625_000_000)
    synthesiser.define(
        _OSCILLATOR,
        "powerdown " + " ".join(f"frequency_deviation_{end}" for end in ("range", "step", "time")),
    )
    synthesiser.define(_OSCILLATOR, "ramp_mode ramp_mode_available", "disabled")
    synthesiser.define("DEBUG", _RAMP_SETTINGS)
    return synthesiser


def _monitor() -> IioDevice:
    monitor = IioDevice("ad7291")
    monitor.define("INPUT temp0", "mean_raw scale")
    monitor.define([f"INPUT voltage{channel}" for channel in range(8)], "raw scale")
    return monitor


def _pins() -> IioDevice:
    pins = IioDevice("one-bit-adc-dac")
    for scope, label in [
        ("INPUT voltage0", "muxout"),
        *((f"OUTPUT voltage{n}", pin) for n, pin in enumerate(_PINS)),
    ]:
        pins.define(scope, "raw")
        pins.define(scope, "label", label)
    return pins
