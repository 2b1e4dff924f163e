"""The between-model move of Algorithm 2 in van den Bergh, Clyde, Raftery and Marsman.

To add a coefficient, propose it from N(0, τ²). To delete it, propose 0. Nothing else moves. The
Hastings factor is the N(0, τ²) density of each deleted value, over that of each added one.
"""

import math

import numpy as np

from pymc_moms.mcmc.state import selection as model
from pymc_moms.mcmc.state.selection import Selection, listed
from pymc_moms.mcmc.state.target import Target, evaluate_slabs, try_proposal
from pymc_moms.mcmc.state.tuning import FLIP, MoveReport, Tuning, count_attempt, has_modes
from pymc_moms.numerics.acceptance import normal_log_density
from pymc_moms.numerics.jit import inline, kernel


@kernel
def flip(
    target: Target,
    selection: Selection,
    tuning: Tuning,
    report: MoveReport,
    rng: np.random.Generator,
) -> None:
    """Try to flip each term in turn, and then each term that has ancestors along with them."""
    terms = len(selection.included)
    _propose(target, selection.coefficients[terms + 1 :], tuning, rng)
    for term in range(terms):
        if rng.random() < tuning.visit[term]:
            selection.change[0] = term
            _decide(target, selection, 1, False, tuning, report, rng)
    for term in range(terms):
        if len(listed(selection.ancestors, term)) > 0 and rng.random() < tuning.visit[term]:
            count = model.propose_family(selection, term, rng)
            _decide(target, selection, count, True, tuning, report, rng)


@inline
def _scale(tuning: Tuning, j: int) -> float:
    """τ; or, for a coefficient with several modes, an SD that reaches them all."""
    return tuning.long_scale[j] if has_modes(tuning, j) else tuning.scale[j]


@kernel
def _propose(
    target: Target, coefficients: np.ndarray, tuning: Tuning, rng: np.random.Generator
) -> None:
    """Propose a Normal value for each excluded coefficient, and 0 for each included one."""
    for j in coefficients:
        excluded = target.point[j] == 0
        target.proposal[j] = _scale(tuning, j) * rng.standard_normal() if excluded else 0.0
    evaluate_slabs(target, coefficients)


@kernel
def _decide(
    target: Target,
    selection: Selection,
    count: int,
    propose: bool,
    tuning: Tuning,
    report: MoveReport,
    rng: np.random.Generator,
) -> None:
    """Accept or reject flipping the terms in `selection.change`, with new values if `propose`."""
    log_ratio, changed = model.log_model_ratio(target.gram, selection, count)
    if log_ratio == -math.inf:
        return
    coefficients = selection.changed[:changed]
    if propose:
        _propose(target, coefficients, tuning, rng)
    for j in coefficients:
        if target.point[j] == 0:
            log_ratio -= normal_log_density(target.proposal[j], 0.0, _scale(tuning, j))
        else:
            log_ratio += normal_log_density(target.point[j], 0.0, _scale(tuning, j))
    accepted = try_proposal(target, coefficients, log_ratio, tuning.barker, rng)
    if accepted:
        model.make_change(target.gram, selection, count, changed)
    count_attempt(report, FLIP, accepted)
