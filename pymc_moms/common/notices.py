"""What a user is told beside warnings: the log, and the line that explains a wait for a compiler.

Any function may set a compiler off, however deep in a fit, so whether the user passed
``progressbar=False`` is read off the call stack.
"""

import contextlib
import logging
import math
import multiprocessing
import sys
import threading
import time
from collections.abc import Iterator
from types import FrameType

PATIENCE = 3.0
"""The seconds for which the model may be compiled in silence."""
PAUSE = 10.0
"""Compiling that resumes within so many seconds needs no second line."""
KERNELS = "Compiling with numba. This is slow only the first time: the code is then kept on disk."
MODEL = "Compiling the model."

_MESSENGERS = (__name__, "pymc_moms.compat.numba_internals")
"""These are on the stack whenever numba compiles, for whomever."""
_this_thread = threading.local()
_silent_until = -math.inf


def show_the_log() -> None:
    """Set up the ``pymc`` logger as PyMC does, since the linear functions use it without PyMC."""
    log = logging.getLogger("pymc")
    if "pymc" not in sys.modules and not logging.root.handlers:
        log.setLevel(logging.INFO)
        if not log.handlers:
            log.addHandler(logging.StreamHandler())


def wanted() -> bool:
    """Whether this package is at work, for a caller who has not turned progress off."""
    if (inherited := getattr(_this_thread, "wanted", None)) is not None:
        return inherited
    ours, show = False, multiprocessing.parent_process() is None
    frame: FrameType | None = sys._getframe()
    while frame := frame and frame.f_back:
        module = str(frame.f_globals.get("__name__"))
        own = module.startswith("pymc_moms.") and module not in _MESSENGERS
        ours |= own
        if (own or module == "pymc.sampling.mcmc") and "progressbar" in frame.f_code.co_varnames:
            show &= bool(frame.f_locals.get("progressbar", True))
    return ours and show


@contextlib.contextmanager
def inheriting(show: bool) -> Iterator[None]:
    """Give a task what was `wanted` in the thread that made it."""
    outer, _this_thread.wanted = getattr(_this_thread, "wanted", None), show
    try:
        yield
    finally:
        _this_thread.wanted = outer


def _say(line: str) -> None:
    global _silent_until
    due, _silent_until = time.monotonic() > _silent_until, time.monotonic() + PAUSE
    if due and sys.stderr is not None:
        print(line, file=sys.stderr, flush=True)


def announce_kernels() -> None:
    """Say that numba is compiling a function that was in no cache."""
    if wanted():
        _say(KERNELS)


@contextlib.contextmanager
def compiling_the_model() -> Iterator[None]:
    """Say that the model is being compiled, if this block takes long."""
    if not wanted():
        yield
        return
    timer = threading.Timer(PATIENCE, _say, [MODEL])
    timer.start()
    try:
        yield
    finally:
        timer.cancel()
        timer.join()  # PyMC may be about to fork.
