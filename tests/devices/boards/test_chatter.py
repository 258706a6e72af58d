"""Firmware that says more than its replies, as literal bytes."""

from pathlib import Path

import pytest

from tests.devices.boards.scripted import beam_of, exchange, impatient, scripted
from tests.support import ROOT

SET, NEXT, GET, ID = b"SET 1,2\n", b"SET 3,4\n", b"GET?\n", b"ID?\n"
LOG = b"[dbg] temp=41.5\n"


def play(script, profile="text-serial", beams=([1, 2], [3, 4]), opened=False):
    """The board after those beams, and what it noted as skipped."""
    bench, skipped = impatient(profile, len(beams[0])), []

    def note(kind, fields):
        if kind == "skipped":
            skipped.append((fields["kind"], fields["text"]))

    with scripted(bench, *script, note=note) as board:
        if opened:
            board.open()
        for codes in beams:
            board.set_beam(beam_of(bench, codes))
    return board, skipped


@pytest.mark.system
@pytest.mark.parametrize("line_end", [b"\n", b"\r\n", b"\r"])
def test_echoes_are_skipped_and_none_is_taken_for_the_identity(line_end):
    replies = {GET: b"0,0\r\n", ID: b"BOARD 7\r\n", SET: b"OK\r\n", NEXT: b"OK\r\n"}
    board, skipped = play(
        [(sent, sent[:-1] + line_end + reply) for sent, reply in replies.items()], opened=True
    )
    assert (board.identity, board.faults, skipped) == ("BOARD 7", 0, [("echo", "GET?")])


@pytest.mark.system
@pytest.mark.parametrize(
    "prompt", ["> ", ">>> ", "ch> ", "uart:~$ ", "cmd: ", "\x1b[1;32mrf\x1b[m> ", "[{}] "]
)
@pytest.mark.parametrize("echoes", [False, True])
def test_a_prompt_is_learnt_and_skipped(prompt, echoes):
    replies = {GET: b"0,0\r\n", ID: b"BOARD 7\r\n", SET: b"OK\r\n", NEXT: b"OK\r\n"}
    script = [
        (sent, sent * echoes + reply + prompt.format(8 + count).encode())
        for count, (sent, reply) in enumerate(replies.items())
    ]
    board, skipped = play(script, opened=True)
    assert (board.identity, board.faults) == ("BOARD 7", 0)
    assert "prompt" in dict(skipped)


def test_a_prompt_that_comes_only_after_the_next_command_is_skipped():
    assert play([(SET, b"OK\n"), (NEXT, b"> OK\n")])[0].faults == 0


def test_log_lines_cost_a_read_back_only_until_they_have_proved_harmless():
    proving = [(SET, LOG + b"OK\n"), (GET, b"1,2\n")] * 3
    board, skipped = play([*proving, (SET, b"[dbg] vcc=3.3\nOK\n")], beams=[[1, 2]] * 4)
    assert (board.faults, skipped[-2:]) == (
        0,
        [("log line", "[dbg] temp=41.5"), ("log line", "[dbg] vcc=3.3")],
    )


@pytest.mark.system
def test_a_log_line_that_ends_in_ok_is_no_acknowledgement():
    board, _ = play([(SET, b"[dbg] sensor: OK\n"), (GET, b"0,0\n"), (SET, b"OK\n")], beams=[[1, 2]])
    assert board.faults == 1


@pytest.mark.system
@pytest.mark.parametrize("answer", [LOG + b"BOARD 7\n", b"BOARD 7\n" + LOG, b"fan on\nBOARD 7\n"])
def test_a_log_line_is_not_taken_for_the_identity(answer):
    script = [(GET, b"0,0\n"), (ID, answer), (ID, b"BOARD 7\n"), (SET, b"OK\n")]
    assert play(script, beams=[[1, 2]], opened=True)[0].identity == "BOARD 7"


def test_a_log_line_between_beams_passes_if_the_phases_are_still_there():
    assert play([(SET, b"OK\n" + LOG), (GET, b"1,2\n"), (NEXT, b"OK\n")])[0].faults == 0


@pytest.mark.system
@pytest.mark.parametrize("banner", [LOG, b"Hello\n"])
def test_a_reset_is_caught_whatever_its_banner(banner):
    board, _ = play([(SET, b"OK\n" + banner), (GET, b"0,0\n"), (GET, b"0,0\n"), (NEXT, b"OK\n")])
    assert "it has reset" in board.last_fault


@pytest.mark.system
def test_a_banner_before_a_reply_is_a_reset_though_the_new_phases_are_there():
    board, _ = play(
        [(SET, b"booting\nOK\n"), (GET, b"1,2\n"), (GET, b"1,2\n"), (SET, b"OK\n")], beams=[[1, 2]]
    )
    assert "'booting' unasked" in board.last_fault


@pytest.mark.system
def test_a_routine_line_with_a_word_of_a_banner_stops_counting_as_one():
    unexplained = [(SET, b"ready\nOK\n"), (GET, b"1,2\n")]
    script = [*[*unexplained, (GET, b"1,2\n")] * 3, (SET, b"ready\nOK\n"), (NEXT, b"ready\nOK\n")]
    assert play(script)[0].faults == 3


@pytest.mark.system
def test_without_a_read_back_an_unknown_line_between_beams_counts_as_a_reset():
    Path("bare.toml").write_text('[set]\nsend = "SET {phases}"\nreply = "OK"\n')
    assert play([(SET, b"OK\nHello\n"), (NEXT, b"OK\n")], "bare.toml")[0].faults == 1


def test_text_and_echoes_between_binary_frames_are_skipped():
    (store, stored), (select, selected) = exchange(0, "4C 0000 12 3F800000 00000000"), exchange(1, "55 0000")
    script = [(store, store + stored), (select, b"fan 2 on\r\n" + selected), exchange(2, "47", "4B 12")]
    board, skipped = play(script, "nfhil-binary", [[1, 2]])
    assert (board.faults, [kind for kind, _ in skipped]) == (0, ["echo", "log line"])


@pytest.mark.parametrize("no_error", [b"0 No Error", b'+0,"No error"', b"0"])
def test_each_spelling_of_no_error_is_taken(no_error):
    script = [(b":PHAS:DATA 1,2;*OPC?;:SYST:ERR?\n", b"+1;" + no_error + b"\n")]
    assert play(script, "scpi-generic", [[1, 2]])[0].faults == 0


def test_a_command_of_64_bytes_that_is_held_is_pushed_through_by_a_query():
    command = b"SET " + b",".join([b"10"] * 20) + b"\n"
    board, skipped = play([(command, b""), (ID, b"OK\nBOARD 7\n")] * 2, beams=[[10] * 20] * 2)
    assert (len(command), board.faults, [kind for kind, _ in skipped]) == (64, 0, ["held command"])


@pytest.mark.system
@pytest.mark.parametrize(
    ("keys", "sent", "words"),
    [
        ('park = "scatter"', b"SET 0,0,0,8,0,0,8,0\n", "scattered"),
        ("", b"SET 0,0,0,8,0,0,8,0\n", "scattered"),
        ("off = 16", b"SET " + b"16," * 7 + b"16\n", "switched off"),
        ("park = 0", b"SET 0,0,0,0,0,0,0,0\n", "full-power beam"),
    ],
)
def test_parking_switches_off_or_scatters_and_says_which(keys, sent, words):
    text = (ROOT / "firmware_profiles/text-serial.toml").read_text()
    Path("mine.toml").write_text(text.replace('park = "scatter"', keys))
    with scripted(impatient("mine.toml", 8), (GET, b"0,0,0,0,0,0,0,0\n"), (sent, b"OK\n")) as board:
        assert words in board.park()
