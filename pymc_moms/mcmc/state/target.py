"""The target posterior as the moves see it: the current point, and pointers to its log density.

The log density has three parts. The moves work out the prior over models themselves. The *slabs*
are a sum with one entry for each selectable value. The *rest* is the likelihood, and the priors of
whatever else moves.

A point is one vector: the selectable coefficients, the `Subspaces` values, the other location
parameters (such as an intercept and random effects), and then the scales. A move writes its
proposal into `trial`, and leaves `trial` equal to `point` when it ends.
"""

import math
from typing import Any, NamedTuple

import numpy as np
from llvmlite import ir
from numba import types
from numba.extending import intrinsic

from pymc_moms.numerics.acceptance import accept
from pymc_moms.numerics.jit import inline, kernel
from pymc_moms.numerics.tableau import Tableau
from pymc_moms.numerics.vectors import copy

# Entries of `Target.evaluated`.
REST, SLABS, TRIAL_REST, TRIAL_SLABS, OUTPUT = range(5)


class Target(NamedTuple):
    """The chain's current point, and the means to evaluate the log density at a proposed one."""

    point: np.ndarray
    trial: np.ndarray
    """The proposed point. The model's functions read this one."""
    evaluated: np.ndarray
    """The rest and the slabs at `point` and at `trial`, and the last `OUTPUT` of a function."""
    rest_function: np.ndarray
    """With `slab_function`, a compiled function of the model, to be run with `call`."""
    slab_function: np.ndarray
    slabs: np.ndarray
    """What the slab function writes: the log density of each value, 0 if it is excluded."""
    proposal: np.ndarray
    slab_change: np.ndarray
    """With `proposal`: a new value for each coefficient, and the log ratio of its slab there."""
    gram: Tableau
    """The g-priors' cross-products, whose determinant weighs a model. Empty if there is none."""
    frozen: np.ndarray
    """By position in a point: what no move may change. Its term must then be locked too."""
    subspaces: int
    """How many of the selectable values are `Subspaces`."""


class Gradients(NamedTuple):
    """The compiled gradients of the log density at `Target.trial`. Empty if there are none."""

    rest_function: np.ndarray
    prior_function: np.ndarray
    """For the slabs, and for a prior over models that has unknown parameters."""
    results: np.ndarray
    """What the two functions write, a row each: the gradient by position, and then the value."""


@intrinsic
def _call(context: Any, table: Any) -> Any:
    """Call the C function at ``table[0]``, passing it the table, which locates its buffers.

    Because no model's function is part of a kernel's type, the kernels are compiled only once.
    """

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        data = context.make_array(table)(context, builder, arguments[0]).data
        kind = ir.FunctionType(ir.IntType(64), [data.type])
        return builder.call(builder.inttoptr(builder.load(data), kind.as_pointer()), [data])

    return types.int64(table), generate


@inline
def call(function: np.ndarray) -> bool:
    """Evaluate one of the model's functions. False if it raised an error."""
    return _call(function) == 1


@inline
def _evaluate_rest(target: Target) -> float:
    if call(target.rest_function) and target.evaluated[OUTPUT] < math.inf:
        return target.evaluated[OUTPUT]
    return -math.inf


@kernel
def evaluate(target: Target) -> float:
    """The log ratio of the density at `trial` to that at `point`, without the prior over models."""
    evaluated = target.evaluated
    evaluated[TRIAL_SLABS] = 0.0 if call(target.slab_function) else -math.inf
    for value in target.slabs:
        evaluated[TRIAL_SLABS] += value
    possible = abs(evaluated[TRIAL_SLABS]) < math.inf
    evaluated[TRIAL_REST] = _evaluate_rest(target) if possible else -math.inf
    return (evaluated[TRIAL_REST] - evaluated[REST]) + (evaluated[TRIAL_SLABS] - evaluated[SLABS])


@kernel
def settle(target: Target, accepted: bool) -> None:
    """End a move: go to the `trial` point that `evaluate` saw last if it is accepted, or stay."""
    if accepted:
        copy(target.point, target.trial)
        evaluated = target.evaluated
        evaluated[REST], evaluated[SLABS] = evaluated[TRIAL_REST], evaluated[TRIAL_SLABS]
    else:
        copy(target.trial, target.point)


@kernel
def evaluate_slabs(target: Target, coefficients: np.ndarray) -> None:
    """Fill `slab_change` with the slab's log ratio for each of these coefficients' `proposal`."""
    call(target.slab_function)
    for j in coefficients:
        target.slab_change[j] = -target.slabs[j]
        target.trial[j] = target.proposal[j]
    worked = call(target.slab_function)
    for j in coefficients:
        possible = worked and target.slabs[j] < math.inf
        target.slab_change[j] += target.slabs[j] if possible else -math.inf
        target.trial[j] = target.point[j]


@kernel
def try_proposal(
    target: Target,
    coefficients: np.ndarray,
    log_ratio: float,
    barker: bool,
    rng: np.random.Generator,
) -> bool:
    """Accept or reject giving a few coefficients their `proposal`, after `evaluate_slabs`.

    `log_ratio` is the Hastings factor plus the ratio of the prior over models, as logarithms.
    """
    evaluated, slab_change = target.evaluated, 0.0
    for j in coefficients:
        slab_change += target.slab_change[j]
        target.trial[j] = target.proposal[j]
    rest = _evaluate_rest(target) if slab_change > -math.inf else -math.inf
    accepted = accept(log_ratio + (rest - evaluated[REST] + slab_change), barker, rng)
    for j in coefficients:
        target.point[j] = target.trial[j] = target.trial[j] if accepted else target.point[j]
    if accepted:
        evaluated[REST], evaluated[SLABS] = rest, evaluated[SLABS] + slab_change
    return accepted
