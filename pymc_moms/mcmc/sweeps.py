"""The sweeps that a draw is made of, and the compiled loop that calls them.

A *sweep* is a `@routine`: a move, or a few that share their preparation. Its parameters name the
parts of `State` that it uses, followed by `rng`, and it is passed nothing else. The loop calls it
by address, so each sweep is compiled once for all models, and only when a model needs it.
"""

import inspect
import math
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
from numba import types
from numba.extending import intrinsic

from pymc_moms.mcmc.adaptation.step_size import adapt_step_size
from pymc_moms.mcmc.moves.factor_rotation import factor_rotation
from pymc_moms.mcmc.moves.flip import flip
from pymc_moms.mcmc.moves.gibbs import gibbs
from pymc_moms.mcmc.moves.interweave import interweave
from pymc_moms.mcmc.moves.jump import jump
from pymc_moms.mcmc.moves.marginal_scales import marginal_scales
from pymc_moms.mcmc.moves.marginal_sds import hold_sds, marginal_sds, release_sds
from pymc_moms.mcmc.moves.mode_jump import mode_jump
from pymc_moms.mcmc.moves.mode_step import check_step, choose_step
from pymc_moms.mcmc.moves.nuts import nuts
from pymc_moms.mcmc.moves.scale_jump import scale_jump
from pymc_moms.mcmc.moves.subspace_jump import SubspaceProposals, subspace_jump
from pymc_moms.mcmc.moves.surrogate_transition import surrogate_transition
from pymc_moms.mcmc.moves.swap import swap
from pymc_moms.mcmc.moves.walk import walk
from pymc_moms.mcmc.state.dynamics import Dynamics
from pymc_moms.mcmc.state.hierarchy import Hierarchy
from pymc_moms.mcmc.state.integers import Integers
from pymc_moms.mcmc.state.latent import Latent, follow_scales
from pymc_moms.mcmc.state.mixture import Jumps
from pymc_moms.mcmc.state.selection import Selection, match
from pymc_moms.mcmc.state.surrogate import Surrogate, refresh
from pymc_moms.mcmc.state.target import REST, SLABS, Gradients, Target, evaluate, settle
from pymc_moms.mcmc.state.tuning import (
    ACCEPTANCE,
    KINDS,
    STEP_SIZE,
    SURROGATE_FIT,
    MoveReport,
    Tuning,
    count_attempt,
)
from pymc_moms.numerics.jit import address_of, call_routine, entry, routine
from pymc_moms.numerics.packed import read_field
from pymc_moms.numerics.tableau import clear, follow
from pymc_moms.numerics.vectors import copy

# A draw's row of statistics holds `MoveReport.trajectory`, these three, and then its `counts`.
LOG_DENSITY, USED_STEP_SIZE, MODEL_SIZE, COUNTS = range(5, 9)
STATISTICS = COUNTS + 2 * KINDS


class State(NamedTuple):
    """The parts that a sweep can ask for. A part that a model has no use for is empty."""

    target: Target
    selection: Selection
    tuning: Tuning
    report: MoveReport
    surrogate: Surrogate
    dynamics: Dynamics
    gradients: Gradients
    hierarchy: Hierarchy
    integers: Integers
    jumps: Jumps
    subspace_proposals: SubspaceProposals
    shear: np.ndarray
    """With `knots` and `support`, as in `Approximation`, for moves that need no surrogate."""
    knots: np.ndarray
    support: np.ndarray
    products: np.ndarray
    """The products of loadings and scores, packed as `factor_rotation` reads them."""
    step_factor: np.ndarray
    """One number, by which `moves.mode_step` multiplies the step size of NUTS."""
    latent: Latent = Latent()


@routine
def begin(target: Target, selection: Selection, rng: np.random.Generator) -> None:
    """Recompute the log densities and the model from `target.point`, after it has been moved."""
    copy(target.trial, target.point)
    evaluate(target)
    settle(target, True)
    match(selection, target.point)
    clear(target.gram)
    if not follow(target.gram, target.point):
        target.evaluated[REST] = -math.inf


@routine
def random_walk_sweep(
    target: Target,
    selection: Selection,
    tuning: Tuning,
    report: MoveReport,
    rng: np.random.Generator,
) -> None:
    """Algorithm 2 of van den Bergh et al.: flip each term, then move the included coefficients."""
    if tuning.walk_share == 1 or rng.random() < tuning.walk_share:
        if tuning.between_models:
            flip(target, selection, tuning, report, rng)
            swap(target, selection, tuning, report, rng)
        walk(target, selection, tuning, report, rng)


@routine
def informed_sweep(
    target: Target,
    selection: Selection,
    surrogate: Surrogate,
    tuning: Tuning,
    report: MoveReport,
    rng: np.random.Generator,
) -> None:
    """Build the Gaussian surrogate, and make the moves between models that it proposes."""
    usable = refresh(target, surrogate)
    count_attempt(report, SURROGATE_FIT, usable)
    if usable:
        jump(target, selection, surrogate, tuning, report, rng)
        surrogate_transition(target, selection, surrogate, tuning, report, rng)


_BETWEEN_MODELS = random_walk_sweep, informed_sweep, scale_jump, subspace_jump, mode_jump
_WITHIN_MODEL = factor_rotation, interweave, choose_step, nuts, check_step
_WITH_LATENT = marginal_scales, follow_scales, marginal_sds, hold_sds, release_sds
SWEEPS = (begin, gibbs, *_BETWEEN_MODELS, *_WITHIN_MODEL, *_WITH_LATENT)
"""Every sweep that the loop can call. `sampler` chooses among them, and sets their order."""


def _parts_of(sweep: Any) -> list[str]:
    """The parts of `State` that a sweep's signature names."""
    *names, _rng = inspect.signature(sweep).parameters
    return names


def compile_program(order: Sequence[Any], state_type: Any, rng_type: Any) -> np.ndarray:
    """Compile these sweeps. Returns a row for each: its number in `SWEEPS`, and its address."""
    program = np.zeros((len(order), 2), np.int64)
    for row, sweep in zip(program, order):
        signature = (*(state_type.fields[part] for part in _parts_of(sweep)), rng_type)
        row[:] = SWEEPS.index(sweep), address_of(sweep, signature)
    return program


@intrinsic
def _call_sweep(typing: Any, number: Any, address: Any, state: Any, rng: Any) -> Any:
    """Call ``SWEEPS[number]`` at its address, with the parts of `state` that it names.

    This writes one branch for each sweep, so that no call can disagree with a signature.
    """

    def generate(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        call = typing.resolve_value_type(call_routine)
        for k, parts in enumerate(map(_parts_of, SWEEPS)):
            kind = types.Tuple([*(state.fields[part] for part in parts), rng])
            emit = context.get_function(call, call.get_call_type(typing, (address, kind), {}))
            with builder.if_then(builder.icmp_signed("==", values[0], values[0].type(k))):
                chosen = [read_field(context, builder, state, values[2], part) for part in parts]
                emit(builder, [values[1], context.make_tuple(builder, kind, [*chosen, values[3]])])
        return context.get_dummy_value()

    return types.none(number, address, state, rng), generate


@entry
def run(
    program: np.ndarray,
    state: State,
    rng: np.random.Generator,
    adapt: bool,
    points: np.ndarray,
    statistics: np.ndarray,
) -> None:
    """Fill each row of `points` and `statistics` with a draw: one pass through the `program`.

    A row of `points` holds `Target.point`, and then `Integers.values`.
    """
    target, report, stepping = state.target, state.report, state.tuning.stepping
    for draw in range(len(points)):
        for kind in range(len(report.counts)):
            report.counts[kind, 0] = report.counts[kind, 1] = 0
        report.trajectory[ACCEPTANCE] = math.nan
        for row in range(len(program)):
            _call_sweep(program[row, 0], program[row, 1], state, rng)

        for i in range(len(target.point)):
            points[draw, i] = target.point[i]
        for i in range(len(state.integers.values)):
            points[draw, len(target.point) + i] = state.integers.values[i]
        for i in range(len(report.trajectory)):
            statistics[draw, i] = report.trajectory[i]
        for i in range(2 * len(report.counts)):
            statistics[draw, COUNTS + i] = report.counts[i // 2, i % 2]
        statistics[draw, LOG_DENSITY] = target.evaluated[REST] + target.evaluated[SLABS]
        statistics[draw, USED_STEP_SIZE], statistics[draw, MODEL_SIZE] = stepping[STEP_SIZE], 0
        for space in range(len(state.selection.tally)):
            statistics[draw, MODEL_SIZE] += state.selection.tally[space, 0]
        if adapt and not math.isnan(report.trajectory[ACCEPTANCE]):
            adapt_step_size(stepping, report.trajectory[ACCEPTANCE])
