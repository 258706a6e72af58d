"""The examples in the public docstrings run as they are written."""

import doctest

import pytest

import nfhil

NAMES = [name for name in nfhil.__all__ if name != "__version__"]


def examples_of(name):
    """Its own, and those of its methods and properties. Each starts with nothing imported."""
    found = doctest.DocTestFinder().find(getattr(nfhil, name), name, globs={"__name__": "__main__"})
    return [test for test in found if test.examples]


EXAMPLES = {test.name: test for name in NAMES for test in examples_of(name)}


def test_every_public_name_has_an_example():
    assert [name for name in NAMES if name not in EXAMPLES] == []


@pytest.mark.system  # an example may run the virtual bench, which lies behind real sockets
@pytest.mark.parametrize("name", EXAMPLES)
def test_an_example_gives_what_it_shows(name):
    report = []
    runner = doctest.DocTestRunner(verbose=False, optionflags=doctest.ELLIPSIS | doctest.NORMALIZE_WHITESPACE)
    assert not runner.run(EXAMPLES[name], out=report.append).failed, "".join(report)
