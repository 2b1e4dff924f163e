"""Whole sweeps: the compiled functions that the step calls."""

import math

import numpy as np

from pymc_moms._jit import entry
from pymc_moms.moves.excursion import excursion
from pymc_moms.moves.flip import flip
from pymc_moms.moves.glide import glide
from pymc_moms.moves.hop import Landings, hop
from pymc_moms.moves.jump import jump
from pymc_moms.moves.selection import Selection, match
from pymc_moms.moves.surrogate import Surrogate, refresh
from pymc_moms.moves.swap import swap
from pymc_moms.moves.tableau import clear, follow
from pymc_moms.moves.target import REST, SLABS, TOUCHED, Target, evaluate, settle
from pymc_moms.moves.tuning import SURROGATE, Report, Tuning, note
from pymc_moms.moves.turn import Product, turn
from pymc_moms.moves.vectors import copy
from pymc_moms.moves.walk import walk


@entry
def begin(target: Target, selection: Selection) -> float:
    """Take up `target.point`, after other steps have moved. Returns its log density."""
    copy(target.trial, target.point)
    evaluate(target)
    settle(target, True)
    target.known[TOUCHED] = math.nan
    match(selection, target.point)
    clear(target.gram)
    if not follow(target.gram, target.point):
        return -math.inf
    return target.known[REST] + target.known[SLABS]


@entry
def random_walk_sweep(
    target: Target,
    selection: Selection,
    tuning: Tuning,
    report: Report,
    between_models: bool,
    rng: np.random.Generator,
) -> None:
    """Algorithm 2: flip each indicator, then update the included coefficients."""
    if between_models:
        flip(target, selection, tuning, report, rng)
        swap(target, selection, tuning, report, rng)
    walk(target, selection, tuning, report, rng)


@entry
def informed_sweep(
    target: Target,
    selection: Selection,
    surrogate: Surrogate,
    tuning: Tuning,
    report: Report,
    between_models: bool,
    rng: np.random.Generator,
) -> None:
    """The informed moves. They leave `target.predictor` out of date."""
    usable = refresh(target, surrogate)
    note(report, SURROGATE, usable)
    if usable and between_models:
        jump(target, selection, surrogate, tuning, report, rng)
        excursion(target, selection, surrogate, tuning, report, rng)
    if usable:
        glide(target, selection, surrogate, tuning, report, rng)


@entry
def subspace_sweep(
    target: Target,
    landings: Landings,
    carry: np.ndarray,
    tuning: Tuning,
    report: Report,
    rng: np.random.Generator,
) -> None:
    hop(target, landings, carry, tuning, report, rng)


@entry
def factor_sweep(
    target: Target, product: Product, support: np.ndarray, rng: np.random.Generator
) -> None:
    turn(target, product, support, rng)
