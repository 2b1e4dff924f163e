"""Many flips and swaps on the surrogate, corrected by a single evaluation of the likelihood.

This is the surrogate transition method of Liu (2001, section 9.4.3). Every step is drawn from one
mixture of moves that are each reversible on the surrogate, so their sequence is reversible on it
too. The Hastings factor is then the surrogate's density at the start over that at the end.
"""

import math

import numpy as np

from pymc_moms.mcmc.state import selection as model
from pymc_moms.mcmc.state import surrogate as gaussian
from pymc_moms.mcmc.state.selection import Selection, listed
from pymc_moms.mcmc.state.surrogate import Surrogate
from pymc_moms.mcmc.state.target import Target
from pymc_moms.mcmc.state.tuning import SURROGATE_TRANSITION, MoveReport, Tuning, count_attempt
from pymc_moms.numerics.acceptance import accept, choose
from pymc_moms.numerics.cholesky import follow, size
from pymc_moms.numerics.jit import inline, kernel
from pymc_moms.numerics.tableau import Tableau
from pymc_moms.numerics.vectors import copy


@kernel
def surrogate_transition(
    target: Target,
    selection: Selection,
    surrogate: Surrogate,
    tuning: Tuning,
    report: MoveReport,
    rng: np.random.Generator,
) -> None:
    """Make `tuning.transitions` transitions, and accept or reject each on the true posterior."""
    for _ in range(tuning.transitions):
        if not _is_supported(surrogate, target.trial):
            return
        moved, gain = False, 0.0
        # With a fixed length, flips that are always accepted would keep the size's parity.
        for _ in range(tuning.transition_length + choose(2, rng)):
            count = _propose(selection, tuning.partners, rng)
            taken, more = _step(target.trial, target.gram, selection, count, surrogate, rng)
            moved, gain = moved or taken, gain + more
        if moved:
            accepted = accept(gaussian.log_correction(target, surrogate, gain), tuning.barker, rng)
            gaussian.settle_informed(target, selection, surrogate, accepted)
            count_attempt(report, SURROGATE_TRANSITION, accepted)


@inline
def _propose(selection: Selection, partners: np.ndarray, rng: np.random.Generator) -> int:
    """Choose terms to flip: a swap, a correlated set, a term with ancestors, or a single term."""
    kind, term = rng.random(), choose(len(selection.included), rng)
    if kind < 0.1:
        return model.propose_swap(selection, selection.terms, rng)
    if kind < 0.35 and choose(len(selection.included), rng) < 4 * len(partners):
        return model.propose_set(selection, partners[choose(len(partners), rng)])
    if kind > 0.7 and len(listed(selection.ancestors, term)) > 0:
        return model.propose_family(selection, term, rng)
    selection.change[0] = term
    return 1


@inline
def _step(
    values: np.ndarray,
    gram: Tableau,
    selection: Selection,
    count: int,
    surrogate: Surrogate,
    rng: np.random.Generator,
) -> tuple[bool, float]:
    """One Metropolis step on the surrogate. Returns whether it moved, and its log ratio."""
    log_ratio, changed = model.log_model_ratio(gram, selection, count)
    coefficients = selection.changed[:changed]
    if log_ratio == -math.inf:
        return False, 0.0
    if not accept(log_ratio + gaussian.log_bayes_factor(surrogate, coefficients), False, rng):
        return False, 0.0
    before = surrogate.work[0]
    copy(before, values)
    gain = gaussian.transport(surrogate, values, coefficients, rng)
    if _is_supported(surrogate, values):
        model.make_change(gram, selection, count, changed)
        return True, gain
    copy(values[: len(before)], before)
    follow(surrogate.factor, values)
    return False, 0.0


@inline
def _is_supported(surrogate: Surrogate, values: np.ndarray) -> bool:
    """Whether every included coefficient lies between the ends of its slab."""
    support, inside = surrogate.approximation.support, True
    for j in surrogate.factor.members[: size(surrogate.factor)]:
        inside &= support[0, j] < values[j] < support[1, j]
    return inside
