"""Peak memory, and a process of its own in which to measure it."""

import multiprocessing
import sys
from concurrent.futures import ProcessPoolExecutor


def peak():
    """This process's, in GB."""
    import resource  # Windows has none, and the tests import benchmarks.

    bytes_per_unit = 1 if sys.platform == "darwin" else 1024
    return resource.getrusage(resource.RUSAGE_SELF).ru_maxrss * bytes_per_unit / 1e9


def apart(function, *arguments):
    # A spawned process would inherit this one's peak memory.
    with ProcessPoolExecutor(1, multiprocessing.get_context("forkserver")) as process:
        return process.submit(function, *arguments).result()
