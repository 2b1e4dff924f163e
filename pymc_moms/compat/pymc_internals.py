"""Every reach into PyMC's private parts.

PyMC does not tell a distribution who asks for its density, nor a step which other steps run beside
it. Both are read off the call stack. That is how inference that cannot see a point mass, and would
print a wrong answer, is refused.
"""

import copy
import functools
import sys
from collections.abc import Callable, Iterator
from types import FrameType
from typing import Any

import numpy as np
import pytensor
import pytensor.tensor as pt
from pymc.distributions.distribution import _support_point
from pymc.distributions.transforms import _default_transform
from pymc.logprob.abstract import _logprob
from pymc.sampling import mcmc
from pymc.step_methods import STEP_METHODS
from pymc.step_methods.compound import BlockedStep, CompoundStep, flatten_steps
from pymc.step_methods.hmc.quadpotential import QuadPotentialDiagAdapt
from pytensor.compile.ops import ViewOp
from pytensor.gradient import grad_undefined

from pymc_moms.common.process import filtering_warnings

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


register_logp, register_support_point = _logprob.register, _support_point.register


def find_neighbours() -> list[Any]:
    """All the steps of the compound step that is calling, if there is one."""
    compounds = [
        step
        for frame in callers()
        if frame.f_globals.get("__name__") == CompoundStep.__module__
        and isinstance(step := frame.f_locals.get("self"), CompoundStep)
    ]
    return list(flatten_steps(compounds[-1])) if compounds else []


def foreign_variables(steps: list[Any]) -> set[str]:
    """The variables of steps from outside PyMC, which may keep a copy that must not go stale."""
    return {
        var.name
        for step in steps
        if not type(step).__module__.startswith("pymc.step_methods")
        for var in step.vars
    }


def narrow_metrics(steps: list[Any]) -> None:
    """Make NUTS adapt its mass matrix to the posterior given the selectable variables."""
    for step in steps:
        if type(potential := getattr(step, "potential", None)) is QuadPotentialDiagAdapt:
            potential.__class__ = _ConditionalDiagAdapt


class _ConditionalDiagAdapt(QuadPotentialDiagAdapt):
    """PyMC's diagonal mass matrix, the variance of the draws, within a limit from the gradients.

    Beside uncentred predictors an intercept can vary a thousand times as much from draw to draw as
    it can within one, and NUTS would take as many steps. The gradient's mean square is the
    precision given all else. Of n variables, one limits the step once it is n^(1/4) times too wide.
    """

    _squares: Any = 0.0
    _count = 0
    _limit: Any = np.inf

    def reset(self) -> None:
        super().reset()
        self._squares, self._count, self._limit = 0.0, 0, np.inf

    def update(self, sample: np.ndarray, grad: np.ndarray, tune: bool) -> None:
        if tune and self._n_samples > self._discard_window:
            self._squares, self._count = self._squares + grad**2, self._count + 1
            if self._n_samples % self.adaptation_window == 0:
                self._limit = self._n**0.5 * self._count / np.maximum(self._squares, 1e-300)
                self._squares, self._count = 0.0, 0
        super().update(sample, grad, tune)

    def _update_from_weightvar(self, weightvar: Any) -> None:
        super()._update_from_weightvar(weightvar)
        np.minimum(self._var, np.maximum(self._limit, 1e-12), out=self._var)
        np.sqrt(self._var, out=self._stds)
        np.divide(1, self._stds, out=self._inv_stds)


def default_step(variable: Any, has_gradient: bool) -> Any:
    """The class of step that `pm.sample` would give this variable."""
    return max(STEP_METHODS, key=lambda method: method._competence(variable, has_gradient))


def has_usual_step(variable: Any) -> bool:
    """Whether its step is one of PyMC's own, and not another package's, such as BART's."""
    return bool(default_step(variable, False).__module__.startswith("pymc.step_methods"))


def default_transform(variable: Any) -> Any:
    """The transform that PyMC gives a variable by default, or None."""
    with filtering_warnings("ignore", "No safe default transform"):
        return _default_transform(variable.owner.op, variable)


def wrap_convergence_checks(decorator: Callable[[Any], Any]) -> None:
    """Decorate the check that ends `pm.sample`, which has no hook."""
    if hasattr(mcmc, "run_convergence_checks"):
        mcmc.run_convergence_checks = decorator(mcmc.run_convergence_checks)


def printed_name(dist: Any) -> str:
    """A distribution's family, as PyMC prints it."""
    return getattr(dist.owner.op, "_print_name", [type(dist.owner.op).__name__])[0]


def set_printed_name(op: Any, name: str) -> None:
    op.name, op._print_name = name, (name, rf"\operatorname{{{name}}}")


def keep_unfrozen(data: Any) -> Any:
    """Keep a `pm.Data` shared when its model is frozen, which asks its type for a constant."""
    data.type = copy.copy(data.type)
    data.type.constant_type = functools.partial(_unfrozen, data.name)
    return data


def _unfrozen(own_name: str, type: Any, data: Any, name: str | None = None) -> Any:
    if name != own_name:
        return pt.TensorConstant(type, data, name)
    shared = pytensor.shared(data, name=name)
    shared.type = type
    return shared
