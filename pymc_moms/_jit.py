"""How numba compiles and caches this package's kernels."""

import contextlib
import functools
import hashlib
from collections.abc import Callable
from pathlib import Path
from typing import Any, TypeVar

import numba

F = TypeVar("F", bound=Callable[..., Any])

# Sums may be reordered so that they vectorize. Infinities and NaN keep their meaning.
_FAST_MATH = {"reassoc", "contract", "nsz"}


@functools.cache
def _source_stamp(folder: Path) -> str:
    """A digest of every file that a kernel in `folder` can call into."""
    folders = {folder, Path(__file__).parent / "moves"}
    files = sorted(file for each in folders for file in each.glob("*.py"))
    return hashlib.sha256(b"".join(file.read_bytes() for file in files)).hexdigest()


def _compile(function: F, **options: Any) -> Any:
    return numba.njit(function, error_model="numpy", fastmath=_FAST_MATH, **options)


def kernel(function: F) -> F:
    """Compile a function that only compiled code calls, and that allocates nothing.

    Without numba's reference counting, a named tuple of arrays is passed at no cost. There is no
    Python wrapper, which halves the compilation: to call one from Python, wrap it in `numba.njit`.
    """
    return _compile(function, _nrt=False, no_cpython_wrapper=True, no_cfunc_wrapper=True)


def inline(function: F) -> F:
    """A `kernel` that is small and hot enough to be merged into each caller."""
    return _compile(
        function, _nrt=False, no_cpython_wrapper=True, no_cfunc_wrapper=True, forceinline=True
    )


def entry(function: F) -> F:
    """Compile a function that Python calls. It releases the GIL and is cached on disk."""
    compiled = _compile(function, nogil=True, no_cfunc_wrapper=True)
    # With no writable folder at all, every process compiles for itself.
    with contextlib.suppress(RuntimeError, AttributeError):
        compiled.enable_caching()
        # numba watches only the function's own file, and would keep a callee that has changed.
        folder = Path(function.__code__.co_filename).parent
        compiled._cache._cache_file._source_stamp = _source_stamp(folder)
    return compiled
