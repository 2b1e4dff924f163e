"""Warning filters, BLAS threads and the garbage collector: settings that a fit must put back.

A context manager restores what it found. When two threads overlap, the second finds the first one's
change, and restores that for good. Here the first to enter saves, and the last to leave restores.
"""

import contextlib
import functools
import gc
import threading
import warnings
from collections.abc import Callable, Iterator
from typing import Any

import threadpoolctl


class _Shared:
    """A context that the first thread to arrive enters, and the last to leave exits."""

    def __init__(self, context: Callable[[], contextlib.AbstractContextManager]) -> None:
        self._context, self._entered = context, contextlib.ExitStack()
        self._lock, self._inside = threading.Lock(), 0

    def __enter__(self) -> None:
        with self._lock:
            if self._inside == 0:
                self._entered.enter_context(self._context())
            self._inside += 1

    def __exit__(self, *_: object) -> None:
        with self._lock:
            self._inside -= 1
            if self._inside == 0:
                self._entered.close()


keeping_warning_filters = _Shared(warnings.catch_warnings)
"""Wrap any use of PyTensor in this: it calls `warnings.catch_warnings` whenever it compiles."""


@contextlib.contextmanager
def filtering_warnings(
    action: Any, message: str = "", category: type[Warning] = Warning
) -> Iterator[None]:
    """`warnings.filterwarnings` for the length of a block."""
    with keeping_warning_filters, warnings.catch_warnings():
        warnings.filterwarnings(action, message, category)
        yield


@contextlib.contextmanager
def _collector_off() -> Iterator[None]:
    enabled = gc.isenabled()
    gc.disable()
    try:
        yield
    finally:
        if enabled:
            gc.enable()


without_garbage_collection = _Shared(_collector_off)
"""For a compiler or an import, which make millions of objects that the collector scans in vain."""


@functools.cache
def _blas_libraries() -> list[Any]:
    import scipy.linalg  # noqa: F401  Only a library that is loaded can be found.

    return threadpoolctl.ThreadpoolController().select(user_api="blas").lib_controllers


def _counts_by_thread(library: Any) -> bool:
    """Whether each Python thread has a thread count of its own in this library."""
    if tuple(map(int, threadpoolctl.__version__.split(".")[:2])) < (3, 7):
        return False
    if library.internal_api == "openblas":
        return library.threading_layer == "openmp"
    return library.internal_api == "mkl"


@contextlib.contextmanager
def _limited(by_thread: bool) -> Iterator[None]:
    """Hold to one thread the BLAS libraries whose count is per thread, or else the others."""
    with contextlib.ExitStack() as stack:
        for library in _blas_libraries():
            if _counts_by_thread(library) == by_thread:
                # From threadpoolctl 3.8, the public method ignores all threads but the first to
                # call it, and the thread that restores may be another.
                set_count = getattr(library, "_real_set_num_threads", library.set_num_threads)
                stack.callback(set_count, library.num_threads)
                set_count(1)
        yield


_limited_in_the_process = _Shared(functools.partial(_limited, False))


@contextlib.contextmanager
def one_blas_thread() -> Iterator[None]:
    """Hold BLAS to one thread: its rounding depends on the count, and chains need the cores."""
    with _limited_in_the_process, _limited(True):
        yield
