"""array.channel_of_element, with a board that an object drives."""

import json
from pathlib import Path

import numpy as np
import pytest

import nfhil
from tests.devices.own_devices import Lab
from tests.support import small_bench, write_bench

CHANNELS = [(5 * element + 3) % 16 for element in range(16)]  # not its own inverse


class Rewired(Lab):
    def set_codes(self, codes):
        self.held = codes
        super().set_codes(codes[CHANNELS])

    def read_codes(self):
        return self.held


def test_a_board_of_ones_own_is_set_and_read_back_in_channel_order():
    lab = Rewired(angle_deg=25)
    result = nfhil.train(write_bench(array={"channel_of_element": CHANNELS}), board=lab, meter=lab)
    assert result.estimate.angle_deg == pytest.approx(25, abs=1)
    assert lab.loss_db() < 0.2
    assert np.array_equal(lab.beams[-1], result.codes)


def test_parking_scatters_the_elements_and_not_the_channels():
    class Failing(Rewired):
        def read_power(self):
            raise OSError("unplugged")

    lab = Failing()
    with pytest.raises(nfhil.DeviceError):
        nfhil.train(write_bench(array={"channel_of_element": CHANNELS}), board=lab, meter=lab)
    assert (abs(np.fft.fft(np.exp(-2j * np.pi * lab.beams[-1] / 64), 1024)) ** 2).max() < 2.01 * 16


def test_each_chain_of_a_fully_connected_array_is_mapped():
    class Hybrid(Lab):
        def set_digital(self, weights):
            self.digital = weights

        def set_codes(self, codes):
            weights = self.digital @ np.exp(-2j * np.pi * codes[:, CHANNELS] / 64)
            self.fields.appendleft(4 * self.channel @ weights / np.linalg.norm(weights))

    lab = Hybrid(angle_deg=25)
    bench = write_bench(array={"channel_of_element": CHANNELS, "rf_chains": 2})
    assert nfhil.train(bench, board=lab, meter=lab).estimate.angle_deg == pytest.approx(25, abs=1)


def test_a_driver_is_told_the_chains_in_the_order_of_its_codes():
    array = {"elements": 4, "rf_chains": 2, "connection": "sub", "channel_of_element": [1, 2, 3, 0]}
    bench = small_bench(array=array, board={"driver": "acme"})
    assert bench.driver_arguments(bench.settings.board)["chain_of_element"] == [1, 0, 0, 1]


def test_a_map_with_a_channel_twice_is_refused():
    lab = Lab()
    with pytest.raises(nfhil.InputError, match="each of 0 to 15 once"):
        nfhil.train(write_bench(array={"channel_of_element": [0] * 16}), board=lab, meter=lab)


def test_a_calibration_from_when_the_map_was_ignored_is_refused():
    lab, bench = Rewired(), write_bench(array={"channel_of_element": CHANNELS})
    nfhil.calibrate(bench, at=(20, 0.5), out="cal.json", board=lab, meter=lab)
    nfhil.train(bench, calibration="cal.json", board=lab, meter=lab)
    assert lab.loss_db() < 0.3
    Path("old.json").write_text(json.dumps(json.loads(Path("cal.json").read_text()) | {"version": 2}))
    with pytest.raises(nfhil.InputError, match=r"ignored array\.channel_of_element"):
        nfhil.train(bench, calibration="old.json", board=lab, meter=lab)
