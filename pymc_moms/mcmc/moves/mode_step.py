"""A step size of NUTS for each mode, so that a narrow mode makes no divergences.

Before NUTS, a component of `state.mixture` is drawn given the point, and names a factor for the
step size. NUTS is then a proposal. Its Hastings factor is the chance of drawing that factor at the
end over the same at the start, as for any mixture of kernels whose weights depend on the state
(Geyer, 2011).
"""

import numpy as np

from pymc_moms.mcmc.state.mixture import Jumps, find_model, log_mixture, pick
from pymc_moms.mcmc.state.target import Target
from pymc_moms.numerics.jit import kernel, routine
from pymc_moms.numerics.vectors import copy


@kernel
def _chance(jumps: Jumps, point: np.ndarray, factor: float) -> float:
    """The probability that `choose_step` draws this factor at this point."""
    mixture = jumps.mixture
    model = find_model(mixture, point)
    if model < 0:
        return 1.0 if factor == 1 else 0.0
    log_mixture(jumps, model, point)
    total = 0.0
    for k in range(mixture.first[model], mixture.first[model + 1]):
        total += jumps.shares[k] * (mixture.step_factor[k] == factor)
    return total


@routine
def choose_step(
    target: Target, jumps: Jumps, step_factor: np.ndarray, rng: np.random.Generator
) -> None:
    """Before NUTS: draw the factor of its step size, and remember the point."""
    mixture = jumps.mixture
    model = find_model(mixture, target.point)
    copy(jumps.origin, target.point)
    if model >= 0:
        log_mixture(jumps, model, target.point)
        first, last = mixture.first[model], mixture.first[model + 1]
        step_factor[0] = mixture.step_factor[first + pick(jumps.shares[first:last], rng)]


@routine
def check_step(
    target: Target, jumps: Jumps, step_factor: np.ndarray, rng: np.random.Generator
) -> None:
    """After NUTS: keep its end point, or go back to where it began."""
    factor, step_factor[0] = step_factor[0], 1.0
    before = _chance(jumps, jumps.origin, factor)
    if not rng.random() * before < _chance(jumps, target.point, factor):
        copy(target.point, jumps.origin)
        copy(target.trial, jumps.origin)
