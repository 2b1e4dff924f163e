"""How numba compiles and caches this package's kernels."""

import functools
import hashlib
import re
from collections.abc import Callable
from pathlib import Path
from typing import Any, TypeVar

import numba

from pymc_moms.compat.numba_internals import address_of as address_of
from pymc_moms.compat.numba_internals import cached, once_for_all_constants, private_options
from pymc_moms.compat.numba_internals import call_routine as call_routine
from pymc_moms.compat.numba_internals import specialized as specialized

F = TypeVar("F", bound=Callable[..., Any])

# Sums may be reordered so that they vectorize. Infinities and NaN keep their meaning.
_FAST_MATH = {"reassoc", "contract", "nsz"}
_PACKAGE = Path(__file__).parents[1]
_IMPORT = re.compile(r"^from pymc_moms([\w.]*) import (?:\(([^)]*)|(.*))", re.MULTILINE)


@functools.cache
def _imported(file: Path) -> frozenset[Path]:
    """The files of this package that `file` imports from, at its top level."""
    found = set()
    for module, bracketed, plain in _IMPORT.findall(file.read_text(encoding="utf-8")):
        home = _PACKAGE.joinpath(*module.split("."))
        found.add(home.with_suffix(".py"))
        found.update(home / f"{name}.py" for name in re.findall(r"\w+", bracketed or plain))
    return frozenset(filter(Path.is_file, found))


@functools.cache
def _source_stamp(file: Path) -> str:
    """A digest of every file that a kernel in `file` can call into, which keys its cache."""
    files = {file, _PACKAGE / "compat" / "numba_linking.py", _PACKAGE / "numerics" / "packed.py"}
    while further := frozenset().union(*map(_imported, files)) - files:
        files |= further
    return hashlib.sha256(b"".join(each.read_bytes() for each in sorted(files))).hexdigest()


def _compile(kind: str, function: F, **options: Any) -> Any:
    options |= private_options(kind)
    return numba.njit(function, error_model="numpy", fastmath=_FAST_MATH, **options)


def _compile_and_cache(kind: str, function: F, **options: Any) -> Any:
    stamp = _source_stamp(Path(function.__code__.co_filename))
    return cached(functools.partial(_compile, kind, **options), function, stamp)


def kernel(function: F) -> F:
    """Compile a function that only compiled code calls, and that allocates nothing.

    Without numba's reference counting, a named tuple of arrays is passed at no cost. There is no
    Python wrapper, which halves the compilation: to call one from Python, wrap it in `numba.njit`.
    """
    return once_for_all_constants(_compile("kernel", function))


def inline(function: F) -> F:
    """Compile a `kernel` that is small and hot enough to be merged into each caller."""
    return once_for_all_constants(_compile("inline", function))


def counting(function: F) -> F:
    """Compile a function that a `kernel` calls, and that needs numba's reference counting."""
    return numba.njit(function, **private_options("counting"))


def entry(function: F) -> F:
    """Compile a function that Python calls. It releases the GIL and is cached on disk."""
    return _compile_and_cache("entry", function, nogil=True)


def routine(function: F) -> F:
    """Compile a `kernel` that returns nothing, is called by its address, and is cached on disk."""
    return _compile_and_cache("routine", function)
