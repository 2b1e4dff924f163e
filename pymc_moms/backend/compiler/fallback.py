"""The switch that turns `native` off, and telling the user when a function goes round it."""

import logging
import os
import textwrap
import weakref
from collections.abc import Sequence

from pymc_moms.backend.compiler.expressions import Unsupported
from pymc_moms.common.checks import check_choice
from pymc_moms.priors.symbolic import Tensor

SWITCH = "PYMC_MOMS_COMPILER"
SWITCHED_OFF = f'{SWITCH} is "off"'

_log = logging.getLogger("pymc")
_told: weakref.WeakKeyDictionary[Tensor, set[str]] = weakref.WeakKeyDictionary()


def compiler_is_on() -> bool:
    """Read for each function, so that a notebook can change it between two fits."""
    value = os.environ.get(SWITCH, "").strip().lower() or "on"
    check_choice(SWITCH, value, ("on", "off"))
    return value == "on"


def reason_for(error: Exception) -> str:
    text = textwrap.shorten(str(error), 200)
    if isinstance(error, Unsupported):
        return f"pymc-moms's own compiler has no rule for {text}"
    return f"pymc-moms's own compiler failed ({type(error).__name__}: {text})"


def tell(reason: str, inputs: Sequence[Tensor]) -> None:
    """Once for all the functions of a model, which are those that read the same variables."""
    if not any(reason in _told.get(each, ()) for each in inputs):
        _log.info(
            "PyTensor's numba back end compiles this model, because %s. The answer is the same, "
            "but compiling and sampling are slower.",
            reason,
        )
    for each in inputs:
        _told.setdefault(each, set()).add(reason)
