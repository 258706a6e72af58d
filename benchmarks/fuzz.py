"""Coverage-guided fuzzing of the parsers. `python -m benchmarks.fuzz [SECONDS [TARGET ...]]`

It needs the `fuzz` extra. A short input may take 2 s and 1 GB; one of a megabyte, 20 s and 2 GB.
"""

import os
import re
import subprocess
import sys
from pathlib import Path

from benchmarks.common import scratch

_LARGE_S = 20
_LIMITS = ("-timeout=2", "-rss_limit_mb=1024", "-max_len=6000", "-seed=1", "-dict=words")


def _fuzz(name: str, *options: str) -> None:
    """In a process of its own, which the fuzzer ends."""
    import atheris

    for module in [module for module in sys.modules if module.startswith("nfhil")]:
        del sys.modules[module]
    with atheris.instrument_imports(include=["nfhil"]):
        from benchmarks.fuzz_targets import AWKWARD, TARGETS

    words = ("".join(f"\\x{byte:02x}" for byte in word[:60]) for word in AWKWARD)
    Path("words").write_text("".join(f'"{word}"\n' for word in words))
    Path("corpus").mkdir()
    for number, seed in enumerate(TARGETS[name].seeds()):
        Path("corpus", str(number)).write_bytes(seed)
        TARGETS[name](seed)  # the first call imports, and may be slow
    atheris.Setup([name, "corpus", *options], TARGETS[name].__call__)
    atheris.Fuzz()


def _large(name: str) -> None:
    """Short inputs do not show a parser whose time grows with the square of the size."""
    import resource
    import signal

    from benchmarks.fuzz_targets import TARGETS

    resource.setrlimit(resource.RLIMIT_DATA, (2 << 30, 2 << 30))
    seed = TARGETS[name].seeds()[0]
    middle, last_line = len(seed) // 2, seed.splitlines(keepends=True)[-1]
    for filler in (seed, last_line, b"1", b"1,", b"1,1\n", b" ", b"\n", b"[", b"\x07"):
        for before, after in ((b"", b""), (seed, b"x"), (seed[:middle], b"x" + seed[middle:])):
            print(filler[:20], len(before), flush=True)
            for size in (100_000, 1_000_000):
                signal.alarm(_LARGE_S)
                TARGETS[name](before + filler * (size // len(filler)) + after)


def main(seconds: str = "60", *names: str) -> None:
    from benchmarks.fuzz_targets import TARGETS

    failures = 0
    for name in names or TARGETS:
        with scratch() as folder:
            fuzzed = _in_child(folder, "--one", name, f"-max_total_time={seconds}", *_LIMITS)
            large = _in_child(folder, "--large", name)
            for done in (fuzzed, large):
                if done.returncode:
                    failures += 1
                    print(
                        f"{name}: failed", (done.stdout[-300:] + done.stderr[-1500:]).decode(errors="replace")
                    )
            print(*(path.read_bytes() for path in folder.glob("*-*")), end="")  # what it failed on
            if found := re.search(rb"Done (\d+) runs", fuzzed.stderr):
                print(f"{name}: {int(found[1]):,} inputs", flush=True)
    sys.exit(bool(failures))


def _in_child(folder: Path, *arguments: str) -> subprocess.CompletedProcess[bytes]:
    environment = os.environ | {"PYTHONPATH": str(Path(__file__).parent.parent)}
    command = [sys.executable, "-m", "benchmarks.fuzz", *arguments]
    return subprocess.run(command, cwd=folder, env=environment, capture_output=True)


if __name__ == "__main__":
    if part := {"--one": _fuzz, "--large": _large}.get("".join(sys.argv[1:2])):
        part(*sys.argv[2:])
    else:
        main(*sys.argv[1:])
