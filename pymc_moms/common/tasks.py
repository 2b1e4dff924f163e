"""Sharing tasks out to threads or to a user's executor, and showing their progress."""

import contextlib
import functools
import itertools
import os
import threading
from collections import deque
from collections.abc import Callable, Generator, Iterable, Iterator
from concurrent.futures import Executor, Future, ThreadPoolExecutor
from typing import Any

import cloudpickle
from rich.progress import BarColumn, Progress, TaskProgressColumn, TimeRemainingColumn

from pymc_moms.common.checks import check_count
from pymc_moms.common.process import keeping_warning_filters, one_blas_thread

_display = threading.RLock()


def usable_cores() -> int:
    affinity = getattr(os, "sched_getaffinity", None)
    return len(affinity(0)) if affinity else os.cpu_count() or 1


class _Task:
    """A call that gives the same result in any thread or process."""

    def __init__(self, call: Callable[[], Any]) -> None:
        self._call = call

    def __reduce__(self) -> tuple:
        # A process pool uses plain pickle, which cannot take the functions in a model's graph.
        return _unpickled, (cloudpickle.dumps(self._call),)

    def run(self) -> Any:
        with one_blas_thread():
            return self._call()


def _unpickled(call: bytes) -> _Task:
    return _Task(cloudpickle.loads(call))


class _Workers(Executor):
    def __init__(self, executor: Any) -> None:
        self._executor = executor

    def submit(self, function: Callable[..., Any], /, *arguments: Any, **options: Any) -> Future:
        task = _Task(functools.partial(function, *arguments, **options))
        return self._executor.submit(_Task.run, task)


@contextlib.contextmanager
def workers(executor: Any, cores: int | None) -> Iterator[Executor]:
    """The user's executor, or else threads: the kernels release the GIL. BLAS gets one thread."""
    with keeping_warning_filters, one_blas_thread():
        if executor is None:
            count = usable_cores() if cores is None else check_count("cores", cores)
            with ThreadPoolExecutor(count) as threads:
                yield _Workers(threads)
        elif hasattr(executor, "get_executor"):
            yield _Workers(executor.get_executor())
        elif hasattr(executor, "submit"):
            yield _Workers(executor)
        else:
            raise TypeError(
                "`executor` must be a concurrent.futures executor or a Dask client, not a "
                f"{type(executor).__name__}."
            )


def in_order(
    executor: Executor, function: Callable[..., Any], tasks: Iterable[tuple]
) -> Generator[Any, None, None]:
    """Results in the order of the tasks, so that sums over them do not depend on the workers."""
    waiting: deque[Future] = deque()
    tasks = iter(tasks)
    try:
        while True:
            # Few results wait at once, however many tasks there are.
            waiting.extend(
                executor.submit(function, *task)
                for task in itertools.islice(tasks, 256 - len(waiting))
            )
            if not waiting:
                return
            yield waiting.popleft().result()
    finally:
        for future in waiting:
            future.cancel()


@contextlib.contextmanager
def progress(title: str, total: float | None, show: bool) -> Iterator[Callable[[float], None]]:
    """A function that advances a progress bar, from any thread."""
    # A bar takes over `sys.stdout`, so of fits in several threads only one at a time has a bar.
    if not (show and _display.acquire(blocking=False)):
        yield lambda _: None
        return
    columns = (
        title,
        BarColumn(),
        TaskProgressColumn(),
        TimeRemainingColumn(elapsed_when_finished=True),
    )
    try:
        with Progress(*columns) as bar:
            task = bar.add_task(title, total=total)
            yield lambda amount: bar.advance(task, amount)
    finally:
        _display.release()
