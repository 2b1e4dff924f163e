"""The one way to run tasks in parallel: on threads, on a user's executor or on a Dask client.

    with workers(executor, cores) as pool, progress("Title", len(tasks), progressbar) as advance:
        for result in pool.map(function, tasks, advance):
            ...

Leaving the block, by Ctrl-C or a failure too, cancels the tasks that have not begun. A long task
calls `keep_going` now and then, to learn whether it should stop.
"""

import contextlib
import functools
import itertools
import os
import threading
from collections import deque
from collections.abc import Callable, Generator, Iterable, Iterator
from concurrent.futures import Future, ThreadPoolExecutor, wait
from typing import Any

import cloudpickle

from pymc_moms.common import notices
from pymc_moms.common.checks import check_count
from pymc_moms.common.process import keeping_warning_filters, one_blas_thread

Advance = Callable[[float], None]
"""A function that moves a progress bar on by so many units."""

MAX_PENDING = 256
"""How many tasks of one `map` are submitted at once, which bounds the memory of their results."""

_display = threading.RLock()
_this_thread = threading.local()


def usable_cores() -> int:
    """The number of cores that this process may run on."""
    affinity = getattr(os, "sched_getaffinity", None)
    return len(affinity(0)) if affinity else os.cpu_count() or 1


def _no_bar(amount: float) -> None:
    pass


class _Task:
    """A call that gives the same result in any thread or process."""

    def __init__(
        self, call: Callable[[], Any], stop: threading.Event, advance: Advance, show_notices: bool
    ) -> None:
        self.call, self.stop, self.advance, self.reported = call, stop, advance, 0.0
        self.show_notices = show_notices

    def __reduce__(self) -> tuple:
        # A process pool uses plain pickle, which cannot take the functions in a model's graph.
        return _unpickled, (cloudpickle.dumps(self.call),)

    def run(self) -> Any:
        outer, _this_thread.task = getattr(_this_thread, "task", None), self
        try:
            with one_blas_thread(), notices.inheriting(self.show_notices):
                return self.call()
        finally:
            _this_thread.task = outer


def _unpickled(call: bytes) -> _Task:
    return _Task(cloudpickle.loads(call), threading.Event(), _no_bar, False)


def keep_going(done: float = 0) -> bool:
    """Report `done` more units of the running task's work, and return whether it is still wanted.

    Outside a task, and in another process than the one that made the task, it is always True.
    """
    if (task := getattr(_this_thread, "task", None)) is None:
        return True
    if done:
        task.reported += done
        task.advance(done)
    return not task.stop.is_set()


class Workers:
    """Threads or an executor to which tasks are shared out. `workers` opens them."""

    def __init__(self, executor: Any, own_threads: bool) -> None:
        self._executor, self._own_threads = executor, own_threads
        self._stop = threading.Event()
        self._pending: dict[Future, _Task] = {}

    def map(
        self,
        function: Callable[..., Any],
        tasks: Iterable[tuple],
        advance: Advance = _no_bar,
        size: float = 1,
    ) -> Generator[Any, None, None]:
        """Yield `function(*task)` in the order of the tasks, so that sums do not depend on timing.

        Each task advances the bar by `size` in all. A failure is raised without waiting its turn.
        """
        queue: deque[Future] = deque()
        tasks, show = iter(tasks), notices.wanted()
        while True:
            for arguments in itertools.islice(tasks, MAX_PENDING - len(queue)):
                task = _Task(functools.partial(function, *arguments), self._stop, advance, show)
                queue.append(self._executor.submit(_Task.run, task))
                self._pending[queue[-1]] = task
            if not queue:
                return
            while wait([queue[0]], timeout=0.1).not_done:  # Windows ignores Ctrl-C without one.
                for future in filter(Future.done, queue):
                    future.result()
            result = queue[0].result()
            advance(size - self._pending[queue[0]].reported)
            del self._pending[queue.popleft()]
            yield result

    def map_until_interrupted(
        self, function: Callable[..., Any], tasks: Iterable[tuple], advance: Advance, size: float
    ) -> list[Any]:
        """The results of `map`; or, after Ctrl-C, those of the tasks that ended or stopped."""
        results = []
        try:
            for result in self.map(function, tasks, advance, size):
                results.append(result)
        except KeyboardInterrupt:
            self.stop()
            # Another process cannot be told to stop, so its tasks are not waited for.
            ending = [each for each in self._pending if self._own_threads or each.done()]
            results += [each.result() for each in ending if not each.cancelled()]
        return results

    def stop(self) -> None:
        """Cancel the tasks that have not begun, and make `keep_going` False in the others."""
        for future in reversed(self._pending):
            future.cancel()
        self._stop.set()


@contextlib.contextmanager
def workers(executor: Any, cores: int | None) -> Iterator[Workers]:
    """Open the user's executor or Dask client, or else `cores` threads (by default, all cores).

    Threads suffice because the compiled kernels release the GIL. BLAS is held to one thread.
    """
    with keeping_warning_filters, one_blas_thread(), contextlib.ExitStack() as stack:
        if own_threads := executor is None:
            count = usable_cores() if cores is None else check_count("cores", cores)
            executor = stack.enter_context(ThreadPoolExecutor(count))
        elif hasattr(executor, "get_executor"):
            executor = executor.get_executor()
        elif not hasattr(executor, "submit"):
            raise TypeError(
                "`executor` must be a concurrent.futures executor or a Dask client, not a "
                f"{type(executor).__name__}."
            )
        pool = Workers(executor, own_threads)
        stack.callback(pool.stop)
        yield pool


@contextlib.contextmanager
def progress(title: str, total: float | None, show: bool) -> Iterator[Advance]:
    """Show a progress bar if `show`, and yield a function that advances it from any thread."""
    # A bar takes over `sys.stdout`, so of fits in several threads only one at a time has a bar.
    if not (show and _display.acquire(blocking=False)):
        yield _no_bar
        return
    try:
        from rich.progress import BarColumn, Progress, TaskProgressColumn, TimeRemainingColumn

        clock = TimeRemainingColumn(elapsed_when_finished=True)
        with Progress(title, BarColumn(), TaskProgressColumn(), clock) as bar:
            task = bar.add_task(title, total=total)
            yield lambda amount: bar.advance(task, amount)
    finally:
        _display.release()
