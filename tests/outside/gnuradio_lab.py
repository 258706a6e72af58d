"""Runs under GNU Radio's own Python: a tone whose level follows standard input, into a real sink.

Each line of input is a time on the monotonic clock, and then a complex level for each channel. The addresses
go to standard output.
"""

import os
import sys
import time
from pathlib import Path

import numpy as np
from gnuradio import analog, blocks, gr, zeromq

sys.path.insert(0, str(Path(__file__).parents[2] / "configs" / "flowgraphs"))
import hybrid_to_zmq
import sdr_to_zmq

RATE, ANY_PORT = 50_000, "tcp://127.0.0.1:*"
EARLY_S = 0.005  # a throttle lets a batch through as its first sample falls due


class Levels(gr.sync_block):
    """Each sample gets the level of its own moment, as on the air, however late a busy computer makes it.

    With `is_late`, a whole burst gets the newest level, as from a flowgraph with a simulated source.
    """

    def __init__(self, channels, is_late):
        super().__init__("levels", [np.complex64], [np.complex64] * channels)
        self.is_late, self.began_s, self.unread = is_late, time.monotonic(), b""
        self.changes = np.zeros((1, 1 + channels), complex)
        os.set_blocking(0, False)

    def work(self, inputs, outputs):
        *lines, self.unread = (self.unread + (sys.stdin.buffer.raw.read() or b"")).split(b"\n")
        self.changes = np.vstack(
            [self.changes, *(list(map(complex, line.decode().split())) for line in lines)]
        )
        indices = self.nitems_read(0) + np.arange(len(inputs[0]))
        times_s = np.full(len(indices), np.inf) if self.is_late else self.began_s - EARLY_S + indices / RATE
        levels = self.changes[np.searchsorted(self.changes[:, 0].real, times_s) - 1, 1:]
        for output, level in zip(outputs, levels.T, strict=True):
            output[:] = inputs[0] * level
        return len(indices)


class Antenna(gr.hier_block2):
    def __init__(self, channels, items_at_once):
        outputs = gr.io_signature(channels, channels, gr.sizeof_gr_complex)
        super().__init__("antenna", gr.io_signature(0, 0, 0), outputs)
        throttle = blocks.throttle(gr.sizeof_gr_complex, RATE)
        throttle.set_max_noutput_items(items_at_once)
        self.channels, self.levels = channels, Levels(channels, is_late=items_at_once > EARLY_S * RATE)
        self.connect(analog.sig_source_c(RATE, analog.GR_COS_WAVE, 5000, 1), throttle, self.levels)
        for channel in range(channels):
            mixed = blocks.add_cc()
            self.connect((self.levels, channel), mixed, (self, channel))
            self.connect(analog.fastnoise_source_c(analog.GR_GAUSSIAN, 0.003, channel + 1), (mixed, 1))


def build(graph, antenna, kind):
    if kind == "hybrid":
        return hybrid_to_zmq.connect(graph, antenna, ANY_PORT, 2, ANY_PORT)
    if kind in ("shipped", "bursts", "channels"):
        return [sdr_to_zmq.connect(graph, antenna, ANY_PORT, antenna.channels)]
    if kind == "int16-rep":
        sink = zeromq.rep_sink(gr.sizeof_short, 1, ANY_PORT, 100, True)
        graph.connect(antenna, blocks.complex_to_interleaved_short(False, 32767), sink)
    else:  # averaged power in decibels, with no tags
        sink = zeromq.push_sink(gr.sizeof_float, 1, ANY_PORT, 100, False)
        graph.connect(
            antenna, blocks.complex_to_mag_squared(), blocks.integrate_ff(50), blocks.nlog10_ff(10), sink
        )
    return [sink]


kind = sys.argv[1]
graph = gr.top_block()
antenna = Antenna(2 if kind in ("hybrid", "channels") else 1, 1500 if kind == "bursts" else 100)
print(*(socket.last_endpoint() for socket in build(graph, antenna, kind)), flush=True)
graph.run()
