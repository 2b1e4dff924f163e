"""How numba compiles and caches this package's kernels."""

import contextlib
import functools
import hashlib
import re
from collections.abc import Callable
from pathlib import Path
from typing import Any, TypeVar

import numba
from numba import types
from numba.extending import intrinsic

from pymc_moms._linking import Deferred, Whole

F = TypeVar("F", bound=Callable[..., Any])

# Sums may be reordered so that they vectorize. Infinities and NaN keep their meaning.
_FAST_MATH = {"reassoc", "contract", "nsz"}
_BARE = {"_nrt": False, "no_cpython_wrapper": True, "no_cfunc_wrapper": True}
_IMPORT = re.compile(r"^from pymc_moms([\w.]*) import (?:\(([^)]*)|(.*))", re.MULTILINE)


@functools.cache
def _imported(file: Path) -> frozenset[Path]:
    """The files of this package that `file` imports from, at its top level."""
    found = set()
    for module, bracketed, plain in _IMPORT.findall(file.read_text(encoding="utf-8")):
        home = Path(__file__).parent.joinpath(*module.split("."))
        found.add(home.with_suffix(".py"))
        found.update(home / f"{name}.py" for name in re.findall(r"\w+", bracketed or plain))
    return frozenset(filter(Path.is_file, found))


@functools.cache
def _source_stamp(file: Path) -> str:
    """A digest of every file that a kernel in `file` can call into."""
    files = {file}
    while further := frozenset().union(*map(_imported, files)) - files:
        files |= further
    return hashlib.sha256(b"".join(each.read_bytes() for each in sorted(files))).hexdigest()


def _compile(function: F, **options: Any) -> Any:
    return numba.njit(function, error_model="numpy", fastmath=_FAST_MATH, **options)


def kernel(function: F) -> F:
    """Compile a function that only compiled code calls, and that allocates nothing.

    Without numba's reference counting, a named tuple of arrays is passed at no cost. There is no
    Python wrapper, which halves the compilation: to call one from Python, wrap it in `numba.njit`.
    """
    return _compile(function, pipeline_class=Deferred, **_BARE)


def inline(function: F) -> F:
    """A `kernel` that is small and hot enough to be merged into each caller."""
    return _compile(function, pipeline_class=Deferred, forceinline=True, **_BARE)


def entry(function: F) -> F:
    """Compile a function that Python calls. It releases the GIL and is cached on disk."""
    compiled = _compile(function, pipeline_class=Whole, nogil=True, no_cfunc_wrapper=True)
    return _cached(function, compiled)


def routine(function: F) -> F:
    """A `kernel` that returns nothing, is called by its address, and is cached on disk."""
    return _cached(function, _compile(function, pipeline_class=Whole, **_BARE))


def specialized(function: Any, arguments: tuple) -> Callable[..., Any]:
    """An `entry` for the types of these arguments, which it will not check again."""
    return function.compile(tuple(map(numba.typeof, arguments)))


def address_of(function: Any, signature: tuple) -> int:
    """Compile a `routine` for these numba types."""
    function.compile(signature)
    result = function.overloads[signature]
    return result.library.get_pointer_to_function(result.fndesc.llvm_func_name)


@intrinsic
def call_routine(context: Any, address: Any, first: Any, second: Any) -> Any:
    """Call a `routine` of two arguments, which must have the types that it was compiled for."""

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        kind = context.call_conv.get_function_type(types.none, (first, second))
        function = builder.inttoptr(arguments[0], kind.as_pointer())
        context.call_conv.call_function(
            builder, function, types.none, (first, second), arguments[1:]
        )
        return context.get_dummy_value()

    return types.none(address, first, second), generate


def _cached(function: Callable[..., Any], compiled: Any) -> Any:
    # With no writable folder at all, every process compiles for itself.
    with contextlib.suppress(RuntimeError, AttributeError):
        compiled.enable_caching()
        # numba watches only the function's own file, and would keep a callee that has changed.
        stamp = _source_stamp(Path(function.__code__.co_filename))
        compiled._cache._cache_file._source_stamp = stamp
    return compiled
