"""The parts of a draw. Each is compiled by itself, and only if a model uses it."""

import math
from typing import NamedTuple

import numpy as np

from pymc_moms.mcmc.moves.factor_rotation import Product, factor_rotation
from pymc_moms.mcmc.moves.flip import flip
from pymc_moms.mcmc.moves.interweave import interweave
from pymc_moms.mcmc.moves.jump import jump
from pymc_moms.mcmc.moves.mode_jump import mode_jump
from pymc_moms.mcmc.moves.mode_step import check_step, choose_step
from pymc_moms.mcmc.moves.nuts import nuts
from pymc_moms.mcmc.moves.scale_jump import scale_jump
from pymc_moms.mcmc.moves.subspace_jump import Landings, subspace_jump
from pymc_moms.mcmc.moves.surrogate_transition import excursion
from pymc_moms.mcmc.moves.swap import swap
from pymc_moms.mcmc.moves.walk import walk
from pymc_moms.mcmc.state.dynamics import Dynamics
from pymc_moms.mcmc.state.hierarchy import Hierarchy
from pymc_moms.mcmc.state.mixture import Jumps
from pymc_moms.mcmc.state.selection import Selection, match
from pymc_moms.mcmc.state.surrogate import Surrogate, refresh
from pymc_moms.mcmc.state.target import REST, TOUCHED, Target, evaluate, settle
from pymc_moms.mcmc.state.tuning import SURROGATE, Report, Tuning, note
from pymc_moms.numerics.jit import routine
from pymc_moms.numerics.tableau import clear, follow
from pymc_moms.numerics.vectors import copy


class State(NamedTuple):
    """All that any sweep needs. What a model has no use for is empty."""

    target: Target
    selection: Selection
    surrogate: Surrogate
    dynamics: Dynamics
    hierarchy: Hierarchy
    landings: Landings
    jumps: Jumps
    carry: np.ndarray
    products: np.ndarray
    """End to end for each: the numbers of factors, loadings and scores, and then the positions."""
    tuning: Tuning
    report: Report


@routine
def begin(state: State, rng: np.random.Generator) -> None:
    """Take up `target.point`, after something else has moved it."""
    target = state.target
    copy(target.trial, target.point)
    evaluate(target)
    settle(target, True)
    target.known[TOUCHED] = math.nan
    match(state.selection, target.point)
    clear(target.gram)
    if not follow(target.gram, target.point):
        target.known[REST] = -math.inf


@routine
def random_walk_sweep(state: State, rng: np.random.Generator) -> None:
    """Algorithm 2: flip each indicator, then update the included coefficients."""
    target, selection, tuning, report = state.target, state.selection, state.tuning, state.report
    if tuning.walk_share == 1 or rng.random() < tuning.walk_share:
        if tuning.between_models:
            flip(target, selection, tuning, report, rng)
            swap(target, selection, tuning, report, rng)
        walk(target, selection, tuning, report, rng)


@routine
def informed_sweep(state: State, rng: np.random.Generator) -> None:
    """The informed moves between models. They leave `target.predictor` out of date."""
    target, selection, surrogate = state.target, state.selection, state.surrogate
    usable = refresh(target, surrogate)
    note(state.report, SURROGATE, usable)
    if usable:
        jump(target, selection, surrogate, state.tuning, state.report, rng)
        excursion(target, selection, surrogate, state.tuning, state.report, rng)


@routine
def scale_sweep(state: State, rng: np.random.Generator) -> None:
    target, selection, tuning, report = state.target, state.selection, state.tuning, state.report
    knots = state.surrogate.approximation.knots
    scale_jump(target, selection, state.dynamics, state.hierarchy, knots, tuning, report, rng)


@routine
def subspace_sweep(state: State, rng: np.random.Generator) -> None:
    subspace_jump(state.target, state.landings, state.carry, state.tuning, state.report, rng)


@routine
def mode_sweep(state: State, rng: np.random.Generator) -> None:
    """`begin` must follow."""
    mode_jump(state.target, state.jumps, state.tuning, state.report, rng)


@routine
def before_hamiltonian(state: State, rng: np.random.Generator) -> None:
    choose_step(state.target, state.jumps, state.dynamics, rng)


@routine
def after_hamiltonian(state: State, rng: np.random.Generator) -> None:
    check_step(state.target, state.jumps, state.dynamics, rng)


@routine
def factor_sweep(state: State, rng: np.random.Generator) -> None:
    packed, at = state.products, 0
    while at < len(packed):
        factors, items, people = packed[at], packed[at + 1], packed[at + 2]
        middle, end = at + 3 + factors * items, at + 3 + factors * (items + people)
        product = Product(
            packed[at + 3 : middle].reshape((factors, items)),
            packed[middle:end].reshape((factors, people)),
        )
        factor_rotation(state.target, product, state.surrogate.approximation.support, rng)
        at = end


@routine
def hierarchy_sweep(state: State, rng: np.random.Generator) -> None:
    interweave(state.target, state.dynamics, state.hierarchy, state.tuning, rng)


@routine
def hamiltonian_sweep(state: State, rng: np.random.Generator) -> None:
    nuts(state.target, state.dynamics, state.hierarchy, state.tuning, state.report, rng)
