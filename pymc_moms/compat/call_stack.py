"""Every reach into PyMC's private parts.

PyMC does not tell a distribution who asks for its density, nor a step which other steps run beside
it. Both are read off the call stack. That is how inference that cannot see a point mass, and would
print a wrong answer, is refused.
"""

import sys
from collections.abc import Iterator
from types import FrameType
from typing import Any

from pymc.step_methods.compound import BlockedStep
from pytensor.compile.ops import ViewOp
from pytensor.gradient import grad_undefined

_ADVICE = (
    "Only the MoMS step can move a selectable variable to and from its point mass. Call "
    "pm.sample() without `step` or `nuts_sampler`, or pass step=[moms.MoMS([variable]), ...]."
)
_CALLERS = {
    "pymc.tuning.starting": "find_MAP",
    "pymc.variational": "Variational inference (ADVI)",
    "pymc.smc": "Sequential Monte Carlo",
    "pymc.sampling.jax": "A JAX sampler (numpyro, blackjax)",
    "pymc_extras.inference": "An approximation from pymc-extras",
    "nutpie": "nutpie",
}


def callers() -> Iterator[FrameType]:
    """The frames of the call stack, innermost first."""
    frame: FrameType | None = sys._getframe(1)
    while frame is not None:
        yield frame
        frame = frame.f_back


def _unfit_caller(name: str) -> str | None:
    """The name of the method that asks for this variable's density, if it would be wrong."""
    seen_step = False
    for frame in callers():
        module, function = frame.f_globals.get("__name__", ""), frame.f_code.co_name
        for prefix, label in _CALLERS.items():
            if module.startswith(prefix):
                return label
        if module == "pymc.sampling.mcmc" and function in ("sample", "init_nuts"):
            sampler = frame.f_locals.get("nuts_sampler", "NUTS")
            return None if sampler in (None, "pymc") else sampler
        if module == "pymc.model.core" and function in ("dlogp", "d2logp"):
            if name in [var.name for var in frame.f_locals["value_vars"]]:
                return "A gradient"
        elif module.startswith("pymc.step_methods") and function == "__init__" and not seen_step:
            step = frame.f_locals.get("self")
            seen_step = isinstance(step, BlockedStep)
            if seen_step and name in [var.name for var in frame.f_locals.get("vars") or ()]:
                return type(step).__name__
    return None


class _NoGradient(ViewOp):
    """The identity, without a gradient. It stops the callers that `_CALLERS` does not know."""

    def grad(self, inputs: Any, *_: Any) -> list[Any]:
        return [grad_undefined(self, 0, inputs[0], _ADVICE)]

    pullback = L_op = grad


def guarded(value: Any) -> Any:
    """A selectable variable's value for use in its density. Refuses unfit inference methods."""
    if caller := _unfit_caller(value.name):
        raise ValueError(f"{caller} would give a wrong answer for {value.name!r}. {_ADVICE}")
    return _NoGradient()(value)
