#!/usr/bin/env python3
"""An SDR's samples to a ZeroMQ sink, for nfhil. Run it with the Python that has GNU Radio 3.10.

    python3 sdr_to_zmq.py --driver uhd --frequency-hz 2.4e9
    python3 sdr_to_zmq.py --driver plutosdr --device-args ip:pluto.local --frequency-hz 2.2e9 --channels 2

The matching bench has item = "complex64", pass_tags = true, and the same address and sample rate.
Tried with simulated sources only, never with a radio.
"""

import argparse
import signal

from gnuradio import blocks, gr, zeromq


def arguments(description: str) -> argparse.ArgumentParser:
    parser = argparse.ArgumentParser(description=description, formatter_class=argparse.RawTextHelpFormatter)
    parser.add_argument("--driver", required=True, help="uhd, plutosdr, or a SoapySDR driver such as rtlsdr")
    parser.add_argument("--device-args", default="", help="such as serial=1234; for a Pluto, its URI")
    parser.add_argument(
        "--frequency-hz", type=float, required=True, help="the signal's, at the radio's input"
    )
    parser.add_argument(
        "--offset-hz", type=float, help="how far below it to tune; default an eighth of the rate"
    )
    parser.add_argument("--sample-rate-hz", type=float, default=1e6)
    parser.add_argument("--gain-db", type=float, default=20)
    parser.add_argument("--address", default="tcp://127.0.0.1:5555")
    parser.add_argument("--channels", type=int, default=1, help="one for each RF chain")
    return parser


def open_sdr(options: argparse.Namespace) -> gr.basic_block:
    """With AGC off, since it would undo the very differences that nfhil measures.

    A USRP and a Pluto get their own blocks: through SoapySDR neither can start two channels.
    """
    # A tone at the tuned frequency would be buried in the radio's DC offset, or removed with it.
    offset_hz = options.sample_rate_hz / 8 if options.offset_hz is None else options.offset_hz
    opener = {"uhd": _open_usrp, "plutosdr": _open_pluto}.get(options.driver, _open_soapy)
    return opener(options, options.frequency_hz - offset_hz)


def _open_usrp(options: argparse.Namespace, centre_hz: float) -> gr.basic_block:
    from gnuradio import uhd

    channels = list(range(options.channels))
    sdr = uhd.usrp_source(options.device_args, uhd.stream_args(cpu_format="fc32", channels=channels))
    sdr.set_samp_rate(options.sample_rate_hz)
    for channel in channels:
        sdr.set_center_freq(centre_hz, channel)
        sdr.set_gain(options.gain_db, channel)
    return sdr


def _open_pluto(options: argparse.Namespace, centre_hz: float) -> gr.basic_block:
    from gnuradio import iio

    uri = options.device_args.removeprefix("uri=") or "ip:pluto.local"
    sdr = iio.fmcomms2_source_fc32(uri, [True, True] * options.channels, 4096)  # short buffers, short delay
    sdr.set_frequency(int(centre_hz))
    sdr.set_samplerate(int(options.sample_rate_hz))
    for channel in range(options.channels):
        sdr.set_gain_mode(channel, "manual")  # first, or the gain is ignored
        sdr.set_gain(channel, options.gain_db)
    sdr.set_filter_params("Auto", "", 0, 0)  # rates under 2.1 MS/s need the radio's own decimation
    return sdr


def _open_soapy(options: argparse.Namespace, centre_hz: float) -> gr.basic_block:
    from gnuradio import soapy

    blank = [""] * options.channels
    # By default an RTL-SDR hands its samples over in lumps of 131 ms at 1 MS/s.
    stream_args = "bufflen=16384" if options.driver == "rtlsdr" else ""
    sdr = soapy.source(
        f"driver={options.driver}", "fc32", options.channels, options.device_args, stream_args, blank, blank
    )
    for channel in range(options.channels):
        sdr.set_sample_rate(channel, options.sample_rate_hz)
        sdr.set_frequency(channel, centre_hz)
        if sdr.has_gain_mode(channel):
            sdr.set_gain_mode(channel, False)
        sdr.set_gain(channel, options.gain_db)
    return sdr


def connect(graph: gr.top_block, source: gr.basic_block, address: str, channels: int = 1) -> gr.basic_block:
    """Several channels go out side by side in each item, for nfhil to combine."""
    sink = zeromq.pub_sink(gr.sizeof_gr_complex, channels, address, 100, True)
    side_by_side = blocks.streams_to_vector(gr.sizeof_gr_complex, channels)
    for channel in range(channels):
        graph.connect((source, channel), (side_by_side, channel))
    graph.connect(side_by_side, sink)
    return sink


def run(graph: gr.top_block) -> None:
    for number in (signal.SIGINT, signal.SIGTERM):
        signal.signal(number, lambda *_: graph.stop())
    graph.start()
    graph.wait()


if __name__ == "__main__":
    options = arguments(__doc__).parse_args()
    graph = gr.top_block()
    connect(graph, open_sdr(options), options.address, options.channels)
    run(graph)
