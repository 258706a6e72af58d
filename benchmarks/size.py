"""How large the source is. `python -m benchmarks.size [FOLDER ...]`

A line of code is one that is neither blank, a comment nor part of a docstring.
"""

import ast
import sys
from pathlib import Path


def lines_of_code(path: Path) -> int:
    source = path.read_text()
    documented = (ast.Module, ast.ClassDef, ast.FunctionDef)
    docstrings = {
        number
        for node in ast.walk(ast.parse(source))
        if isinstance(node, documented) and ast.get_docstring(node) is not None
        for number in range(node.body[0].lineno, (node.body[0].end_lineno or 0) + 1)
    }
    lines = (line.strip() for number, line in enumerate(source.splitlines(), 1) if number not in docstrings)
    return sum(bool(line) and not line.startswith("#") for line in lines)


if __name__ == "__main__":
    for folder in sys.argv[1:] or ["nfhil"]:
        modules = list(Path(folder).rglob("*.py"))
        print(f"{folder}: {sum(map(lines_of_code, modules)):,} lines of code in {len(modules)} modules")
