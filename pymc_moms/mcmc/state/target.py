"""The density that the step's moves sample, as they see it: buffers and function pointers.

The log density has three parts. The prior over models is worked out by the moves themselves. The
*slab* part is a sum with one entry for each selectable value. The *rest* is the likelihood, and the
priors of whatever else moves.

A point is one vector: the selectable coefficients, then the `Subspaces` values, then the variables
that informed moves carry along, then the scales. Outside a move, ``trial`` equals ``point``.
"""

import math
from typing import Any, NamedTuple

import numpy as np
from llvmlite import ir
from numba import types
from numba.extending import intrinsic

from pymc_moms.mcmc.state.selection import Selection, list_changed, log_prior_ratio, toggle
from pymc_moms.numerics.jit import inline, kernel
from pymc_moms.numerics.tableau import Tableau, pivot, price
from pymc_moms.numerics.vectors import copy

# Entries of `Target.known`.
REST, SLABS, TRIAL_REST, TRIAL_SLABS, OUTPUT, TOUCHED, TRIAL_TOUCHED = range(7)


class Predictor(NamedTuple):
    """An expression that is affine in the coefficients, and their only way into the rest."""

    function: np.ndarray
    """Gives the part of the rest that coefficient ``which[0]`` touches. Empty if there is none."""
    which: np.ndarray
    values: np.ndarray
    saved: np.ndarray
    starts: np.ndarray
    """With `rows` and `slopes`, the derivative of `values` in compressed sparse columns."""
    rows: np.ndarray
    slopes: np.ndarray


class Target(NamedTuple):
    point: np.ndarray
    trial: np.ndarray
    """What the functions read."""
    known: np.ndarray
    rest_function: np.ndarray
    slab_function: np.ndarray
    slabs: np.ndarray
    """What the slab function writes: the log density of each value, 0 if it is excluded."""
    proposal: np.ndarray
    slab_change: np.ndarray
    predictor: Predictor
    gram: Tableau
    """The g-priors' cross-products, whose determinant weighs a model. Empty if there is none."""
    frozen: np.ndarray
    """By position: what no move may change. A frozen coefficient's term must be locked too."""
    subspaces: int
    """How many of the selectable values are `Subspaces`."""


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
def _scalar(target: Target, function: np.ndarray) -> float:
    if call(function) and target.known[OUTPUT] < math.inf:
        return target.known[OUTPUT]
    return -math.inf


@kernel
def evaluate(target: Target) -> float:
    """The log ratio of the slabs and the rest at `trial` to the same at `point`."""
    known = target.known
    known[TRIAL_SLABS] = 0.0 if call(target.slab_function) else -math.inf
    for value in target.slabs:
        known[TRIAL_SLABS] += value
    possible = abs(known[TRIAL_SLABS]) < math.inf
    known[TRIAL_REST] = _scalar(target, target.rest_function) if possible else -math.inf
    return (known[TRIAL_REST] - known[REST]) + (known[TRIAL_SLABS] - known[SLABS])


@kernel
def settle(target: Target, accepted: bool) -> None:
    """Move to the point that `evaluate` saw last, or stay."""
    if accepted:
        copy(target.point, target.trial)
        target.known[REST], target.known[SLABS] = (
            target.known[TRIAL_REST],
            target.known[TRIAL_SLABS],
        )
    else:
        copy(target.trial, target.point)


@kernel
def price_slabs(target: Target, coefficients: np.ndarray) -> None:
    """Fill `slab_change` for setting each of these coefficients to its `proposal`."""
    call(target.slab_function)
    for j in coefficients:
        target.slab_change[j] = -target.slabs[j]
        target.trial[j] = target.proposal[j]
    worked = call(target.slab_function)
    for j in coefficients:
        possible = worked and target.slabs[j] < math.inf
        target.slab_change[j] += target.slabs[j] if possible else -math.inf
        target.trial[j] = target.point[j]


@inline
def _is_cheap(target: Target, coefficients: np.ndarray) -> bool:
    return len(coefficients) == 1 and len(target.predictor.function) > 0


@kernel
def _shift(predictor: Predictor, j: int, step: float) -> None:
    for at in range(predictor.starts[j], predictor.starts[j + 1]):
        row = predictor.rows[at]
        predictor.saved[row] = predictor.values[row]
        predictor.values[row] += step * predictor.slopes[at]


@kernel
def try_proposal(target: Target, coefficients: np.ndarray) -> float:
    """The log density ratio for giving a few coefficients their `proposal`, all else held still.

    Needs `price_slabs` before and `settle_proposal` after.
    """
    known, predictor, slab_change = target.known, target.predictor, 0.0
    for j in coefficients:
        slab_change += target.slab_change[j]
        target.trial[j] = target.proposal[j]
    known[TRIAL_SLABS] = known[SLABS] + slab_change
    if _is_cheap(target, coefficients):
        j = predictor.which[0] = coefficients[0]
        whole = predictor.starts[j + 1] - predictor.starts[j] == len(predictor.values)
        known_before = whole and not math.isnan(known[TOUCHED])
        before = known[TOUCHED] if known_before else _scalar(target, predictor.function)
        _shift(predictor, j, target.trial[j] - target.point[j])
        after = _scalar(target, predictor.function)
        known[TRIAL_REST] = known[REST] + (after - before)
        known[TOUCHED], known[TRIAL_TOUCHED] = (before, after) if whole else (math.nan, math.nan)
    else:
        possible = slab_change > -math.inf
        known[TRIAL_REST] = _scalar(target, target.rest_function) if possible else -math.inf
    return known[TRIAL_REST] - known[REST] + slab_change


@kernel
def settle_proposal(target: Target, coefficients: np.ndarray, accepted: bool) -> None:
    known, predictor, cheap = target.known, target.predictor, _is_cheap(target, coefficients)
    for j in coefficients:
        if accepted and not cheap and len(predictor.function) > 0:
            _shift(predictor, j, target.trial[j] - target.point[j])
        if cheap and not accepted:
            for row in predictor.rows[predictor.starts[j] : predictor.starts[j + 1]]:
                predictor.values[row] = predictor.saved[row]
        target.point[j] = target.trial[j] = target.trial[j] if accepted else target.point[j]
    if accepted:
        known[REST], known[SLABS] = known[TRIAL_REST], known[TRIAL_SLABS]
        known[TOUCHED] = known[TRIAL_TOUCHED] if cheap else math.nan


@kernel
def price_change(gram: Tableau, selection: Selection, count: int) -> tuple[float, int]:
    """The log prior ratio of `selection.change`, and the length of `selection.changed`."""
    log_ratio = log_prior_ratio(selection, count) if count > 0 else -math.inf
    if not log_ratio > -math.inf:
        return -math.inf, 0
    changed = list_changed(selection, count)
    if len(gram.linear) > 0:
        log_ratio += 0.5 * price(gram, selection.changed[:changed])[1]
    return -math.inf if math.isnan(log_ratio) else log_ratio, changed


@kernel
def make_change(gram: Tableau, selection: Selection, count: int, changed: int) -> None:
    """Carry out the change that `price_change` priced."""
    for term in selection.change[:count]:
        toggle(selection, term)
    if len(gram.linear) > 0:
        for j in selection.changed[:changed]:
            pivot(gram, j)
