"""Posterior odds where there are several modes: a bridge from each chain to a normalized mixture.

A transport map leads from one mode to one other. The mixture has a component in every mode, and its
mass is known, so the bridge gives a constrained chain's own mass.
"""

import functools

import numpy as np

from pymc_moms.evidence.bridge_sampling import Bridge
from pymc_moms.evidence.estimates import LazyEstimate, Run, log_sum_exp
from pymc_moms.evidence.estimator import Unreliable
from pymc_moms.evidence.pymc_model.chain_rule import odds_of_group, sum_over_cells
from pymc_moms.evidence.pymc_model.constrained_chain import EVALUATION_COST, ConstrainedChain
from pymc_moms.evidence.pymc_model.target import Constraint
from pymc_moms.evidence.question import Question, complement
from pymc_moms.mcmc.modes import mode_mixture
from pymc_moms.mcmc.state.mixture import Mixture

FEWEST_DRAWS, LEAST_TOTAL_OVERLAP = 400, 20


class MixtureDraws(Run):
    """Independent draws from a mixture, kept as their log ratios of posterior to mixture."""

    def __init__(self, chain: ConstrainedChain, mixture: Mixture) -> None:
        self.chain, self.mixture, self.size, self.log_ratios = chain, mixture, 0, np.zeros(0)

    def cost(self, size: float) -> float:
        return EVALUATION_COST * super().cost(size)

    def grow(self, size: int) -> None:
        if (more := size - self.size) > 0:
            points = mode_mixture.draw(
                self.chain.posterior.chain, self.mixture, more, self.chain.work.rng
            )
            self.log_ratios, self.size = np.r_[self.log_ratios, self.log_ratios_at(points)], size

    def log_ratios_at(self, points: np.ndarray) -> np.ndarray:
        self.chain.work.spend(EVALUATION_COST * len(points))
        return mode_mixture.log_ratios(self.chain.posterior.chain, self.mixture, points)


def log_mass(parent: ConstrainedChain, constraint: Constraint) -> LazyEstimate:
    """The log of the integral of the unnormalized posterior under a further constraint."""
    chain = parent.within(constraint)
    if (mixture := chain.mixture) is None:
        raise Unreliable
    heaviest = np.array([mixture.log_mass.argmax()])
    chain.start(mode_mixture.centres(chain.posterior.chain, mixture, heaviest))
    reference = MixtureDraws(chain, mixture)
    bridge = Bridge(
        reference,
        lambda first, last: reference.log_ratios[first:last],
        chain,
        lambda first, last: -reference.log_ratios_at(chain.bridge_draws(first, last)[0]),
    )
    for size in (FEWEST_DRAWS, 4 * FEWEST_DRAWS):
        chain.grow(size)
        reference.grow(2 * size)
        if bridge.overlap() >= LEAST_TOTAL_OVERLAP:
            return bridge.log_ratio
    raise Unreliable


def choice_odds(chain: ConstrainedChain, choice: int) -> list[LazyEstimate]:
    """The log odds that a term is in, or of each subspace of an element against the rest."""
    is_term = choice < chain.posterior.terms
    groups = [0, 1] if is_term else [cell.subspace for cell in chain.posterior.cells[choice]]
    if not groups:
        raise Unreliable
    log_masses = [log_mass(chain, {choice: state}) for state in range(len(groups))]
    return [odds_of_group(log_masses, groups, k) for k in ([1] if is_term else sorted(set(groups)))]


def question_odds(chain: ConstrainedChain, question: Question) -> LazyEstimate:
    """The log odds of one event against another, or against its complement."""
    rivals = complement(question.event) if question.against is None else [question.against]
    own, *others = (
        sum_over_cells(chain, functools.partial(log_mass, chain), event)
        for event in (question.event, *rivals)
    )
    return lambda: own() - log_sum_exp([each() for each in others])
