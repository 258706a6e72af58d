"""The live loop's pace, and the receiver's. `python -m benchmarks.wire`"""

import json
import multiprocessing
import resource
import subprocess
import time
from collections.abc import Iterator
from contextlib import closing
from multiprocessing.connection import Connection
from pathlib import Path

import numpy as np
import serial
import zmq

import nfhil
from benchmarks.common import NFHIL, emulator, scratch, variant
from nfhil.acquire.stream.spectrum import power_of
from nfhil.bench.load import Bench, load_bench
from nfhil.bench.save import save_bench
from nfhil.codebook.beams import Beams
from nfhil.devices.interfaces import unrecorded
from nfhil.devices.radio.receiver import Receiver
from nfhil.devices.radio.settings import ReceiverSettings
from nfhil.devices.radio.wire import write_header
from nfhil.engine.equipment import Equipment
from nfhil.engine.opening import open_beamformer
from nfhil.sim.air import Record
from nfhil.sim.emulator import serve
from nfhil.sim.lab import seeded_channel

DELAY_S, READINGS = 0.07, 2000
FAST_RATE_HZ, FAST_PACKET, FAST_S = 10_000_000, 4000, 20


def _plain_loop_s(bench: Bench, beams: Beams) -> float:
    """Set, sleep out the delay, drain the socket and read one window: the time for each beam."""
    assert bench.settings.board and bench.settings.receiver and bench.settings.receiver.sample_rate_hz
    window_bytes = 8 * bench.settings.receiver.sample_rate_hz * bench.settings.receiver.reading_s
    with (
        serial.serial_for_url(bench.settings.board.port, timeout=2) as port,
        zmq.Context().socket(zmq.SUB) as radio,
    ):
        radio.subscribe("")
        radio.connect(bench.settings.receiver.address)
        start = time.perf_counter()
        for beam in beams:
            port.write(bench.commands.wire_bytes(bench.commands.values_of(beam)))
            port.readline()
            time.sleep(DELAY_S + 0.005)
            while radio.poll(0):
                radio.recv()
            received = 0
            while received < window_bytes:
                received += len(radio.recv())
        return (time.perf_counter() - start) / len(beams)


def _wire_and_window_s(bench: Bench, beams: Beams) -> float:
    sizes = [len(bench.commands.wire_bytes(bench.commands.values_of(beam))) + len("OK\n") for beam in beams]
    return np.mean(sizes) * bench.profile.link.seconds_per_byte + 0.005


def _timed_sweep(bench: Path, targets: np.ndarray, out: Path) -> tuple[nfhil.Run, list[float]]:
    """The run, and the wall and processor seconds for each beam."""
    spent: list[float] = []

    def strategy(task: nfhil.Task) -> Iterator[np.ndarray]:
        start = time.perf_counter(), time.thread_time()
        yield targets
        spent.extend(np.subtract((time.perf_counter(), time.thread_time()), start) / len(targets))

    nfhil.train(bench, strategy=strategy, out=out)
    return nfhil.load_run(out), spent


def sweep(folder: Path) -> None:
    served = variant(folder, "lab64", simulation={"delay_s": DELAY_S, "snr_db": 30})
    bench = load_bench(served)
    channel, rng = seeded_channel(bench, 0), np.random.default_rng(0)
    # Strong and weak by turns, so that samples of either neighbour would show.
    shake = rng.normal(size=(READINGS, 64)) * np.resize([0.4, 3.0], READINGS)[:, None]
    targets = channel.row.conj() * np.exp(1j * shake)
    with emulator(served, folder) as path:
        run, spent = _timed_sweep(path, targets, folder / "run")
        beams = bench.array.realise(targets)
        plain_s = _plain_loop_s(load_bench(path), beams[:200])
    floor_s = _wire_and_window_s(bench, beams)
    expected, found = np.sqrt(channel.power(run.weights)), np.sqrt(run.powers)
    errors = abs(found / np.median(found / expected) - expected) / expected.max()
    print(f"wire time + window: {1000 * floor_s:.1f} ms")
    print(f"nfhil: {1000 * spent[0]:.1f} ms a beam, or {spent[0] / floor_s:.2f} times that")
    print(f"set, sleep, read: {1000 * plain_s:.1f} ms a beam")
    print(f"the loop's processor time, journal included: {1000 * spent[1]:.2f} ms a beam")
    print(f"readings over 1% of the peak from their own beam's: {(errors > 0.01).sum()} of {len(errors)}")


def own_cost(folder: Path) -> None:
    """With no wire time and a short window, the loop hardly sleeps, so its caches stay warm."""
    served = variant(folder, "lab64", simulation={"wire_time": False, "snr_db": 30})
    targets = seeded_channel(load_bench(served), 0).row.conj() * np.ones((READINGS, 1))
    targets[1:] *= np.exp(2j * np.pi * np.random.default_rng(0).random(targets[1:].shape))
    with emulator(served, folder) as path:
        path.write_text(path.read_text().replace("[receiver]", "[receiver]\nwindow_s = 0.0002"))
        _, (_, busy_s) = _timed_sweep(path, targets, folder / "quick")
    print(f"the same with no waiting on the wire: {1000 * busy_s:.2f} ms a beam")


def short_runs(folder: Path, benches: int = 10) -> None:
    """`nfhil train --strategy adaptive` twice on each bench. The first run also has to measure it."""
    bench, rows = load_bench("lab64"), []
    for seed in range(benches):
        with serve(bench, seed, None, folder / "short.toml") as served:
            for _ in range(2):
                served.lab.air.record = record = Record()
                command = [*NFHIL, "train", "short.toml", "--strategy", "adaptive", "--json"]
                began_s = time.perf_counter()
                done = subprocess.run(command, cwd=folder, capture_output=True, check=True)
                whole_s, result = time.perf_counter() - began_s, json.loads(done.stdout)
                beams = bench.array.realise(nfhil.load_run(result["run_dir"]).weights)
                own_s = len(beams) * (_wire_and_window_s(bench, beams) + bench.settings.simulation.delay_s)
                span_s = record.states[-1].since_s - record.states[0].since_s
                others = len(record.states) - len(beams)
                rows.append([len(beams), others, result["setup_readings"], span_s, span_s / own_s, whole_s])
    print(
        "readings, other beams, set-up readings, first beam to last (s), over the readings' own, command (s)"
    )
    for title, figures in (("new bench", rows[::2]), ("used bench", rows[1::2])):
        print(title, "median", np.median(figures, axis=0).round(2), "most", np.max(figures, axis=0).round(2))


def _fast_radio(address: Connection) -> None:
    samples = np.full(FAST_PACKET, 0.5, "<c8").tobytes()
    with zmq.Context().socket(zmq.PUB) as socket:
        address.send(f"tcp://127.0.0.1:{socket.bind_to_random_port('tcp://127.0.0.1')}")
        start = time.perf_counter()
        for offset in range(0, FAST_RATE_HZ * (FAST_S + 10), FAST_PACKET):
            if (ahead_s := start + (offset + FAST_PACKET) / FAST_RATE_HZ - time.perf_counter()) > 0:
                time.sleep(ahead_s)
            socket.send(write_header(offset) + samples)


def fast_stream() -> None:
    """Reads every sample, in windows that touch; a gap would raise."""
    ours, theirs = multiprocessing.Pipe()
    radio = multiprocessing.get_context("spawn").Process(target=_fast_radio, args=(theirs,), daemon=True)
    radio.start()
    settings = ReceiverSettings(address=ours.recv(), sample_rate_hz=FAST_RATE_HZ, pass_tags=True)
    peaks_mb = []
    with closing(Receiver(settings)) as receiver:
        receiver.settle()
        start_s, cpu_s = time.perf_counter(), time.process_time()
        for window in range(FAST_S * 100):
            assert (
                abs(power_of(receiver.span(start_s + window / 100, 0.01).samples).mean(dtype=float) - 0.25)
                < 1e-6
            )
            if window % 500 == 499:
                peaks_mb.append(resource.getrusage(resource.RUSAGE_SELF).ru_maxrss // 1024)
        behind_s, cpu_s = time.perf_counter() - start_s - FAST_S, time.process_time() - cpu_s
    radio.terminate()
    print(f"10 MS/s for {FAST_S} s: no gap, {1000 * behind_s:.0f} ms behind, {cpu_s / FAST_S:.0%} of a core")
    print(f"peak memory every 5 s: {peaks_mb} MB")


def tiles(folder: Path) -> None:
    """The time to set a beam on one virtual board of 64 elements, and on four of them."""
    for count in (1, 4):
        content = load_bench("lab64").settings.model_dump(exclude_none=True)
        content["array"]["elements"] = 64 * count
        content["board"] = [
            {"profile": "text-serial", "port": f"COM{tile + 1}", "columns": [64 * tile, 64 * tile + 63]}
            for tile in range(count)
        ]
        save_bench(load_bench(content), folder / "tiled.toml")
        with emulator(folder / "tiled.toml", folder) as path:
            bench = load_bench(path)
            with open_beamformer(bench, Equipment(), unrecorded) as beamformer:
                moments_s = [beamformer.board.set_beam(beam).sent_s for beam in bench.array.random_beams(200)]
        print(f"{count} tile(s): {1000 * np.median(np.diff(moments_s)):.1f} ms for a beam")


if __name__ == "__main__":
    with scratch() as scratch_folder:
        short_runs(scratch_folder)
        sweep(scratch_folder)
        own_cost(scratch_folder)
        tiles(scratch_folder)
    fast_stream()
