"""Mutation testing of the code that ties readings to beams, and of the warnings.

`python -m benchmarks.mutation [COUNT [SEED]]` runs mutmut, of the `mutation` extra, on a random sample of its
mutants, and prints those that the tests let through. pyproject.toml names the code and the tests.
"""

import random
import re
import shutil
import subprocess
import sys
from collections import Counter
from pathlib import Path

from benchmarks.common import scratch

ROOT = Path(__file__).parent.parent


def _mutmut(folder: Path, *arguments: str) -> str:
    command = [str(Path(sys.executable).with_name("mutmut")), *arguments]
    return subprocess.run(command, cwd=folder, capture_output=True, text=True).stdout


def _changes(folder: Path) -> dict[str, tuple[str, str]]:
    """Each mutant's first line that differs, before and after. Those that only reword a text are left out."""
    changes = {}
    for path in sorted((folder / "mutants" / "nfhil").rglob("*.py")):
        module = ".".join(path.relative_to(folder / "mutants").with_suffix("").parts)
        bodies = dict(
            re.findall(
                r"(?ms)^ *def (\w+__mutmut_\w+)(\(.*?)(?=^ {0,4}(?:def |@|class )|^\w|\Z)", path.read_text()
            )
        )
        for name, body in bodies.items():
            original = bodies[re.sub(r"\d+$", "orig", name)]
            lines = zip(original.splitlines(), body.splitlines(), strict=False)
            old, new = next(((old, new) for old, new in lines if old != new), ("", ""))
            if old.lower() != new.replace("XX", "").lower():
                changes[f"{module}.{name}"] = old.strip(), new.strip()
    return changes


def main(count: int = 600, seed: int = 0) -> None:
    with scratch() as folder:
        shutil.copytree(ROOT, folder, dirs_exist_ok=True, ignore=shutil.ignore_patterns(".*", "runs"))
        _mutmut(folder, "run", "no mutant has this name")  # which only writes them
        changes = _changes(folder)
        chosen = random.Random(seed).sample(sorted(changes), min(count, len(changes)))
        log = _mutmut(folder, "run", *chosen)
        verdicts = dict(re.findall(r"(?m)^ *(\S+): (.+)$", _mutmut(folder, "results", "--all", "true")))
    for name in sorted(chosen):
        if verdicts[name] in ("survived", "no tests"):
            print(name.removeprefix("nfhil."), *changes[name], sep="\n    ")
    tally = Counter(verdicts[name] for name in chosen)
    print(
        f"{len(chosen)} of {len(changes)} mutants: {dict(tally)}",
        log[-3000:] if "not checked" in tally else "",
    )


if __name__ == "__main__":
    main(*map(int, sys.argv[1:]))
