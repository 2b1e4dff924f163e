"""A leapfrog step for each mode, so that a narrow one makes no divergences.

Before the Hamiltonian move, a component of `state.mixture` is drawn given the point, and names a
step size. The move is then kept with the chance of that size at its end over the same at its start.
"""

import numpy as np

from pymc_moms.mcmc.state.dynamics import Dynamics
from pymc_moms.mcmc.state.mixture import Jumps, find_model, log_mixture, pick
from pymc_moms.mcmc.state.target import Target
from pymc_moms.numerics.jit import kernel
from pymc_moms.numerics.vectors import copy


@kernel
def _chance(jumps: Jumps, point: np.ndarray, stride: float) -> float:
    mixture = jumps.mixture
    model = find_model(mixture, point)
    if model < 0:
        return 1.0 if stride == 1 else 0.0
    log_mixture(jumps, model, point)
    total = 0.0
    for k in range(mixture.first[model], mixture.first[model + 1]):
        total += jumps.shares[k] * (mixture.stride[k] == stride)
    return total


@kernel
def choose_step(target: Target, jumps: Jumps, dynamics: Dynamics, rng: np.random.Generator) -> None:
    mixture = jumps.mixture
    model = find_model(mixture, target.point)
    copy(jumps.origin, target.point)
    if model >= 0:
        log_mixture(jumps, model, target.point)
        first, last = mixture.first[model], mixture.first[model + 1]
        dynamics.stride[0] = mixture.stride[first + pick(jumps.shares[first:last], rng)]


@kernel
def check_step(target: Target, jumps: Jumps, dynamics: Dynamics, rng: np.random.Generator) -> None:
    stride, dynamics.stride[0] = dynamics.stride[0], 1.0
    before = _chance(jumps, jumps.origin, stride)
    if not rng.random() * before < _chance(jumps, target.point, stride):
        copy(target.point, jumps.origin)
        copy(target.trial, jumps.origin)
