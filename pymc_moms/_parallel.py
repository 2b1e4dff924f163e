"""Sharing tasks out to threads or to a user's executor, and showing their progress."""

import contextlib
import itertools
import os
from collections import deque
from collections.abc import Callable, Generator, Iterable, Iterator
from concurrent.futures import Executor, Future, ThreadPoolExecutor
from typing import Any

from rich.progress import BarColumn, Progress, TaskProgressColumn, TimeRemainingColumn

from pymc_moms._checks import check_count


def usable_cores() -> int:
    affinity = getattr(os, "sched_getaffinity", None)
    return len(affinity(0)) if affinity else os.cpu_count() or 1


@contextlib.contextmanager
def workers(executor: Any, cores: int | None) -> Iterator[Executor]:
    """The user's executor, or else threads: the kernels release the GIL."""
    if executor is None:
        count = usable_cores() if cores is None else check_count("cores", cores)
        with ThreadPoolExecutor(count) as threads:
            yield threads
    elif hasattr(executor, "get_executor"):
        yield executor.get_executor()
    elif hasattr(executor, "submit"):
        yield executor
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
    if not show:
        yield lambda _: None
        return
    columns = (
        title,
        BarColumn(),
        TaskProgressColumn(),
        TimeRemainingColumn(elapsed_when_finished=True),
    )
    with Progress(*columns) as bar:
        task = bar.add_task(title, total=total)
        yield lambda amount: bar.advance(task, amount)
