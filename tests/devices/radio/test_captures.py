"""Messages captured from real GNU Radio sinks, and arbitrary bytes."""

import json
import struct
from contextlib import suppress

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from nfhil.devices.radio import wire
from nfhil.devices.radio.decoder import MessageDecoder, StreamDecoder
from nfhil.devices.radio.settings import BadMessage, ReceiverSettings
from tests.support import DATA, RADIO

CAPTURES = DATA / "gnuradio-captures"
CASES = {case["name"]: case for case in json.loads((CAPTURES / "manifest.json").read_text())["cases"]}


def message_of(name):
    return (CAPTURES / CASES[name]["frames"][-1]["file"]).read_bytes()


def settings(**keys):
    return ReceiverSettings(**RADIO | {"pass_tags": False} | keys)


def in_notation(value):
    """The manifest's notation, in which only a uint64 is lost."""
    if isinstance(value, wire.Pair):
        return {"pair": [in_notation(value.first), in_notation(value.second)]}
    if isinstance(value, np.ndarray):
        items = np.column_stack([value.real, value.imag]) if value.dtype.kind == "c" else value
        return {value.dtype.str[1:]: items.tolist()}
    if isinstance(value, dict):
        return {"dict": {key: in_notation(item) for key, item in value.items()}}
    if isinstance(value, list | tuple):
        return {"vector" if isinstance(value, list) else "tuple": list(map(in_notation, value))}
    return {"complex": [value.real, value.imag]} if isinstance(value, complex) else value


def without_uint64(expected):
    return json.loads(json.dumps(expected), object_hook=lambda found: found.get("uint64", found))


@pytest.mark.parametrize("name", CASES)
def test_a_capture_decodes_to_its_manifest(name):
    case, message = CASES[name], message_of(name)
    expected = without_uint64(case["expected"])
    if case["type"] == "message":
        assert in_notation(wire.decode_pmt(message)) == expected["pmt"]
        return
    decoder = StreamDecoder(
        settings(item=case["dtype"], vector_length=case["vlen"], pass_tags=case["pass_tags"])
    )
    block = decoder.decode(message)
    assert ([] if block is None else block.items.view("<f4").ravel().tolist()) == np.ravel(
        expected["items"]
    ).tolist()
    if case["pass_tags"]:
        header = wire.read_header(message)
        assert (block.offset, header.size) == (expected["offset"], expected["header_bytes"])
        tags = [
            {"offset": t.offset, "key": t.key, "value": in_notation(t.value), "srcid": t.source}
            for t in header.tags
        ]
        assert tags == expected["tags"]


@pytest.mark.parametrize(
    ("name", "item", "items"),
    [
        ("msg_pub_double", "float32-db", [[-42.5]]),
        ("msg_pub_int32", "float32-db", [[-7]]),
        ("msg_pub_pair", "float32-db", [[-42.5]]),
        ("msg_pub_pdu_f32_meta", "float32", [[1], [-2.5], [0.125]]),
        ("msg_pub_pdu_c32", "complex64", [[1 - 2j], [0.5 + 0.25j]]),
        ("msg_pub_pdu_s16", "int16", [[1, -2]]),
    ],
)
def test_a_message_sink_gives_a_number_or_a_pdu(name, item, items):
    assert (
        MessageDecoder(settings(sink="message", item=item)).decode(message_of(name)).items.tolist() == items
    )


@pytest.mark.parametrize(
    ("name", "value"),
    [
        ("msg_pub_double", -42.5),
        ("msg_pub_complex", 1.5 - 2j),
        ("msg_pub_pdu_f32", wire.Pair(None, np.array([1, -2.5, 0.125], "f4"))),
        ("msg_pub_pdu_c32", wire.Pair(None, np.array([1 - 2j, 0.5 + 0.25j], "c8"))),
    ],
)
def test_what_we_send_is_what_gnu_radio_sends(name, value):
    assert wire.encode_pmt(value) == message_of(name)


def test_the_virtual_radio_writes_the_captured_header():
    assert wire.write_header(8) == message_of("rep_c64_tags_2")[:19]


def test_gnu_radio_3_8_writes_floats_as_doubles():
    assert wire.decode_pmt(
        bytes.fromhex("0706 0a08 00000002 0100") + struct.pack(">dd", 1, 2.5)
    ).second.tolist() == [1, 2.5]


@pytest.mark.parametrize(
    ("name", "keys", "remedy"),
    [
        ("pub_c64_rx_time", {}, "pass_tags = true"),
        ("pub_c64", {"pass_tags": True}, "pass_tags = false"),
        ("pub_c64", {"sink": "message"}, 'sink = "stream"'),
        ("msg_pub_double", {}, "receiver.item"),
        ("msg_pub_pdu_c32", {"sink": "message", "item": "float32"}, 'item = "complex64"'),
        ("msg_pub_symbol", {"sink": "message", "item": "float32"}, "neither a number"),
    ],
)
def test_a_wrong_setting_gets_its_remedy(name, keys, remedy):
    decoder = (MessageDecoder if "sink" in keys else StreamDecoder)(settings(**keys))
    with pytest.raises(BadMessage, match=remedy):
        decoder.decode(message_of(name))


def test_the_index_shows_a_wrong_item_size():
    decoder = StreamDecoder(settings(pass_tags=True))
    with pytest.raises(BadMessage, match="items of 4 bytes"):
        for offset in range(0, 1000, 100):
            decoder.decode(wire.write_header(offset) + bytes(400))


@pytest.mark.parametrize("has_tags", [False, True])
def test_single_shorts_cut_between_i_and_q_are_paired_again(has_tags):
    decoder, shorts = StreamDecoder(settings(item="int16", pass_tags=has_tags)), np.arange(70, dtype="<i2")
    blocks = [
        decoder.decode(wire.write_header(at) * has_tags + shorts[at : at + 7].tobytes())
        for at in range(0, 70, 7)
    ]
    pairs = np.concatenate([block.items for block in blocks if block])
    assert pairs.tolist() == shorts.reshape(-1, 2)[-len(pairs) :].tolist()
    assert blocks[-1].offset + len(blocks[-1].items) == 35


@pytest.mark.parametrize(
    "message",
    [b"\x07" * 100_000, bytes.fromhex("08ffffffff") + b"\x06" * 200_000, bytes.fromhex("0a0bffffffff00")],
)
def test_a_huge_or_deep_pmt_is_refused(message):
    with pytest.raises(BadMessage):
        wire.decode_pmt(message)


@given(
    st.recursive(
        st.none() | st.floats(allow_nan=False),
        lambda inner: st.lists(inner, max_size=4) | st.builds(wire.Pair, inner, inner),
    )
)
def test_pmts_survive_a_round_trip(value):
    assert wire.decode_pmt(wire.encode_pmt(value)) == value


@given(
    st.sampled_from(list(CASES)),
    st.lists(st.tuples(st.integers(0, 300), st.binary(max_size=4)), max_size=4),
    st.binary(),
)
def test_damaged_captures_and_arbitrary_bytes_give_only_our_own_error(name, edits, junk):
    message = bytearray(message_of(name))
    for at, replacement in edits:
        message[at : at + 1] = replacement
    for item in ("complex64", "int16", "float32"):
        decoders = (
            StreamDecoder(settings(item=item, pass_tags=True)),
            MessageDecoder(settings(item=item, sink="message")),
        )
        for decoder in decoders:
            for data in (bytes(message), junk):
                with suppress(BadMessage):
                    block = decoder.decode(data)
                    assert block is None or block.items.ndim == 2


@pytest.mark.parametrize("key", ["rx_time", "rx_rate", "packet_len"])
def test_a_tag_that_follows_an_overflow_marks_its_message(key):
    tag = (
        struct.pack("<Q", 500)
        + struct.pack(">BH", 2, len(key))
        + key.encode()
        + wire.encode_pmt(2e5)
        + b"\x01"
    )
    message = struct.pack("<HBQQ", 0x5FF0, 1, 500, 1) + tag + bytes(80)
    assert StreamDecoder(settings(pass_tags=True)).decode(message).overflowed is (key != "packet_len")


@pytest.mark.parametrize("bytes_per_index", [1, 2])
def test_a_sink_of_bytes_may_count_single_bytes_or_pairs(bytes_per_index):
    decoder = StreamDecoder(settings(item="uint8", pass_tags=True))
    messages = (wire.write_header(at // bytes_per_index) + bytes(range(at, at + 8)) for at in range(0, 40, 8))
    block = [decoder.decode(message) for message in messages][-1]
    assert (block.offset, block.items.tolist()[0]) == (16, [32, 33])
