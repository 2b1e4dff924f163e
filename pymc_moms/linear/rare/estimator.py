"""The estimator for a linear fit. The fit holds the whole model, so a saved one has it too.

Weak terms are screened first, all at once and without new chains. A term that can always leave has
posterior odds equal to the mean of its conditional odds over the models that lack it. Given g those
are in closed form, for all the columns in one matrix product. The other terms need `bridges`.
"""

import functools
from collections.abc import Sequence

import numpy as np
import scipy.linalg
from scipy.special import expit

from pymc_moms.evidence.closed_form import HYPER, JZS, LOCAL, Mixing, log_bayes_factors
from pymc_moms.evidence.estimates import LazyEstimate
from pymc_moms.evidence.estimator import DEFAULT_ERROR, Budget, Estimator, Policy, Unreliable, Work
from pymc_moms.evidence.question import Event, Question
from pymc_moms.evidence.scheduler import WEAK, estimate_choices
from pymc_moms.evidence.table import EstimateTable
from pymc_moms.fit.groups import Fit
from pymc_moms.fit.kinds.term_selection import TermSelection
from pymc_moms.fit.variables import read_selections
from pymc_moms.linear.problem import Problem, stored_problem
from pymc_moms.linear.rare import bridges
from pymc_moms.linear.rare.model_chain import PILOT, PosteriorChain, SharedChain
from pymc_moms.linear.samplers.chains import WIDE_FROM
from pymc_moms.numerics.tableau import SINGULAR

TOLERANCE = 0.045
"""The error aimed at for a single question."""
SCREENED_DRAWS = 100
_MOST_AT_ONCE = 2_000_000
"""The size of the largest matrix of products, in floats."""
Bases = tuple[np.ndarray, int, list[np.ndarray]]
"""One orthonormal basis, how many of its first vectors all models share, and each one's rest."""


class LinearEstimator(Estimator):
    """Bridge sampling between collapsed chains of a linear model."""

    policy = Policy(
        max_count_error=DEFAULT_ERROR, common=WEAK, screen_first=True, most_weak=50, quick=10
    )

    def __init__(self, variable: TermSelection, rng: np.random.Generator) -> None:
        self.problem = stored_problem(variable)
        space, mixing = self.problem.space, self.problem.mixing
        self.rng, self.numbers_per_draw = rng, len(space.names) / 64 + 3

        beta = variable.values.reshape(-1, len(space.term))
        self.draws = len(beta)
        kept = np.unique(np.linspace(0, len(beta) - 1, SCREENED_DRAWS).astype(int))
        self._models, self._g = beta[kept][:, space.first] != 0, np.full(len(kept), mixing.scale)
        if "beta_g" in variable.posterior:
            self._g = variable.array("beta_g").values.ravel()[kept]
        elif mixing.kind in (JZS, HYPER):  # Screening is given g, so it needs draws of a random g.
            self.policy = self.policy._replace(screen_first=False)
        # The other samplers can stay long in a model that the collapsed one would leave.
        models, usable = variable.included.reshape(self.draws, -1), variable.method == "collapsed"
        self._shared = SharedChain(self.problem, models, usable, Work(rng.spawn(1)[0]))

    def budget(self, choices: int | None) -> Budget:
        if choices is None:
            return Budget(3 * 8192.0, on_request=2**17, tolerance=TOLERANCE)
        # After the pilots, up to half as much work as the fit's. Its draws cost as much as these
        # if it is wide, and otherwise a few times more.
        wide = self.problem.count >= WIDE_FROM
        more, spare = (0.5 * self.draws, 0.0) if wide else (2.0 * self.draws, 0.5 * self.draws)
        return Budget(choices * PILOT + more, on_request=2**17, spare=spare)

    def start(self, question: Question, work: Work) -> LazyEstimate:
        pilot = PILOT if work.share > 4 * PILOT else PILOT // 2

        @functools.cache
        def posterior(size: int) -> PosteriorChain:
            return PosteriorChain(self._shared, work, size)

        def log_probability(event: Event) -> LazyEstimate:
            try:
                if (found := bridges.log_probability(posterior(pilot), event))().trusted:
                    return found
            except Unreliable:
                pass
            # Longer chains may overlap where the pilots did not.
            size = 2**16 if self.tolerance else int(min(work.share / 2, 8192))
            if size < 1.5 * pilot:
                raise Unreliable
            return bridges.log_probability(posterior(size), event)

        return question.log_odds(log_probability)

    def screen(
        self, terms: np.ndarray, probabilities: np.ndarray, cores: int | None, progressbar: bool
    ) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        space = self.problem.space
        plain = (space.width[terms] == 1) & ~np.isin(terms, np.ravel(space.requires))
        if not plain.any():
            return super().screen(terms, probabilities, cores, progressbar)
        log_odds, errors = _screen(self.problem, self._models, self._g, terms[plain])
        # The sampler may know of a way in, by a swap, that adding the term alone does not take.
        trusted = (errors < 0.5) & (probabilities[plain] < 3 * expit(log_odds) + 5 / self.draws)
        return terms[plain], log_odds, np.where(trusted, errors, np.inf)


def add_bayes_factors(
    fit: Fit,
    rng: np.random.Generator,
    progressbar: bool,
    cores: int | None,
    terms: Sequence[int] | None = None,
    tolerance: float | None = None,
) -> None:
    """Store the Bayes factors that a linear fit's own draws cannot give, for `terms` or for all."""
    (variable,) = read_selections(fit)
    estimator, table = LinearEstimator(variable, rng), EstimateTable([variable])
    estimator.tolerance = tolerance
    estimate_choices(estimator, table, terms, cores=cores, progressbar=progressbar)


def _screen(
    problem: Problem, models: np.ndarray, g: np.ndarray, terms: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """Log odds and their errors, from nearly independent draws of the model and g.

    The `terms` have one column each, and no links. The error is infinite where too few draws had
    room for a term, or one of them outweighs the rest.
    """
    width = max(models.any(axis=0) @ problem.space.width, len(models))
    parts = np.array_split(terms, len(terms) * width // _MOST_AT_ONCE + 1)
    bases = _bases(problem, models)
    log_odds = np.hstack([_conditional_log_odds(problem, models, g, bases, part) for part in parts])
    lacking, top = ~models[:, terms], log_odds.max(axis=0)
    with np.errstate(invalid="ignore", divide="ignore"):
        odds = np.exp(log_odds - top)
        total, count = odds.sum(axis=0), lacking.sum(axis=0)
        error = np.linalg.norm((odds / total - 1 / count) * lacking, axis=0)
        return top + np.log(total / count), np.where(total > 4, error, np.inf)


def _bases(problem: Problem, models: np.ndarray) -> Bases:
    chosen = models[:, problem.space.term]
    shared = np.flatnonzero(chosen.all(axis=0))
    varying = np.setdiff1d(np.flatnonzero(chosen.any(axis=0)), shared)
    basis, factor = scipy.linalg.qr(problem.columns[np.r_[shared, varying, -1]].T, mode="economic")
    rest = factor[len(shared) :, len(shared) : -1]
    return basis, len(shared), [np.linalg.qr(rest[:, each])[0] for each in chosen[:, varying]]


def _conditional_log_odds(
    problem: Problem,
    models: np.ndarray,
    g: np.ndarray,
    bases: Bases,
    terms: np.ndarray,
) -> np.ndarray:
    """By model and term, the log odds of adding it; minus infinity if it is in, or cannot be."""
    space, (basis, shared, own) = problem.space, bases
    coordinates, response = problem.columns[space.first[terms]] @ basis, problem.columns[-1] @ basis
    length = 1 - np.einsum("ij,ij->i", coordinates[:, :shared], coordinates[:, :shared])
    coordinates, response = np.ascontiguousarray(coordinates[:, shared:]), response[shared:]
    log_odds = np.full((len(models), len(terms)), -np.inf)
    for row, model, scale, span in zip(log_odds, models, g, own):
        size, columns = np.count_nonzero(model), space.width[model].sum()
        if columns >= space.max_columns or size == len(model):
            continue
        residual = response - span @ (span.T @ response)
        products = coordinates @ np.c_[span, residual]
        left = length - np.einsum("ij,ij->i", products[:, :-1], products[:, :-1])
        gain = products[:, -1] ** 2 / np.maximum(left, SINGULAR)
        log_bf = _log_bf_of_adding(problem.mixing, scale, columns, residual @ residual, gain)
        prior = space.log_odds[terms] + space.size_weight[size + 1] - space.size_weight[size]
        row[:] = np.where(left > SINGULAR, prior + log_bf, -np.inf)
    return np.where(models[:, terms], -np.inf, log_odds)


def _log_bf_of_adding(
    mixing: Mixing, g: float, size: int, unexplained: float, gain: np.ndarray
) -> np.ndarray:
    """The log Bayes factors of adding one column that raises R² by `gain`."""
    if mixing.kind >= LOCAL:
        left = np.r_[unexplained, np.maximum(unexplained - gain, 1e-12 * unexplained)]
        log_bf = log_bayes_factors(mixing, np.r_[size, np.full(len(gain), size + 1)], left)
        return log_bf[1:] - log_bf[0]
    share = np.minimum(gain / (unexplained + 1 / g), 1 - 1e-12)
    return -0.5 * ((mixing.rows - 1) * np.log1p(-share) + np.log1p(g))
