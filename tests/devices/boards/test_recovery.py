import pytest

import nfhil
from tests.devices.boards.scripted import beam_of, exchange, framed, impatient, scripted

SET, RESYNC = b"SET 1,2\n", (b"GET?\n", b"0,0\n")


@pytest.mark.system
@pytest.mark.parametrize("reply", [b"", b"O", b"OX\n", b"ERR busy\n"])
def test_a_bad_reply_is_followed_by_a_resync_and_the_same_command(reply):
    bench = impatient("text-serial")
    with scripted(bench, (SET, reply), RESYNC, (SET, b"OK\n")) as board:
        board.set_beam(beam_of(bench, [1, 2]))
    assert board.faults == 1


@pytest.mark.system
def test_a_late_ok_is_not_taken_for_the_next_command():
    bench = impatient("text-serial")
    with scripted(bench, (SET, b""), (b"GET?\n", b"OK\n1,2\n"), (SET, b"OK\n")) as board:
        board.set_beam(beam_of(bench, [1, 2]))


@pytest.mark.system
def test_recovery_is_bounded_and_quotes_the_board():
    bench, refusal = impatient("text-serial"), (SET, b"ERR too hot\n")
    with (
        scripted(bench, *[refusal, RESYNC] * 3, refusal) as board,
        pytest.raises(nfhil.DeviceError, match="too hot"),
    ):
        board.set_beam(beam_of(bench, [1, 2]))


@pytest.mark.system
def test_a_read_back_that_differs_is_refused():
    bench, attempt = impatient("text-serial"), [(SET, b"OK\n"), (b"GET?\n", b"1,3\n")]
    with (
        scripted(bench, *[*attempt, RESYNC] * 3, *attempt) as board,
        pytest.raises(nfhil.DeviceError) as caught,
    ):
        board.set_beam(beam_of(bench, [1, 2]), verify=True)
    assert "channel 1 was set to state 2 and reads 3" in str(caught.value)


@pytest.mark.system
def test_a_board_that_forgot_its_table_is_loaded_again():
    bench, store = impatient("nfhil-binary"), "4C 0000 12 3F800000 00000000"
    script = [
        *(exchange(0, store), exchange(1, "55 0000"), exchange(2, "55 0000", "45 3F")),
        *(exchange(3, "47", "4B 00"), exchange(4, store), exchange(5, "55 0000")),
    ]
    with scripted(bench, *script) as board:
        board.set_beam(beam_of(bench, [1, 2]))
        board.set_beam(beam_of(bench, [1, 2]))


def test_a_reply_with_an_old_sequence_number_is_passed_over():
    bench = impatient("nfhil-binary")
    sent, reply = exchange(0, "4C 0000 12 3F800000 00000000")
    with scripted(bench, (sent, framed(0x5A, 255, "45 3F") + reply), exchange(1, "55 0000")) as board:
        board.set_beam(beam_of(bench, [1, 2]))
    assert board.faults == 0


@pytest.mark.system
def test_a_failed_recovery_does_not_hide_the_fault_that_called_for_it():
    bench = impatient("text-serial")
    with (
        scripted(bench, (SET, b"ERR too hot\n"), *[(b"GET?\n", b"")] * 3) as board,
        pytest.raises(nfhil.DeviceError, match=r"too hot.*Then.*did not answer") as caught,
    ):
        board.set_beam(beam_of(bench, [1, 2]))
    assert "boot_s" in caught.value.remedy
    assert "other program" in caught.value.remedy
