"""The versions of PyMC and PyTensor, found without the wait for their import."""

import importlib
import re
import sys


def version(library: str) -> tuple[int, ...]:
    """A library's major and minor version."""
    if library in sys.modules:
        text = sys.modules[library].__version__
    else:
        from importlib import metadata

        try:
            text = metadata.version(library)
        except metadata.PackageNotFoundError:  # A source tree that was never installed.
            text = importlib.import_module(library).__version__
    return tuple(map(int, re.findall(r"\d+", text)[:2]))


PYMC_6 = version("pymc") >= (6,)
