"""The estimator for a linear fit. The fit holds the whole model, so a saved one has it too."""

import functools
import threading
from collections.abc import Sequence

import numpy as np
from scipy.special import expit

from pymc_moms.evidence.closed_form import HYPER, JZS, Mixing
from pymc_moms.evidence.estimates import LazyEstimate
from pymc_moms.evidence.estimator import COARSE, Budget, Estimator, Policy, Unreliable, Work
from pymc_moms.evidence.question import Event, Question
from pymc_moms.evidence.scheduler import WEAK, estimate_choices
from pymc_moms.evidence.table import EstimateTable
from pymc_moms.fit.groups import Fit
from pymc_moms.fit.variables import Selection, read_selections
from pymc_moms.linear.problem import Problem
from pymc_moms.linear.rare import bridges, screening
from pymc_moms.linear.samplers.chains import WIDE_FROM

TOLERANCE = 0.045
SCREENED_DRAWS = 100


class LinearEstimator(Estimator):
    """Bridge sampling between collapsed chains of a linear model."""

    policy = Policy(good_count=COARSE, common=WEAK, screen_first=True, most_weak=50, quick=10)

    def __init__(self, variable: Selection, rng: np.random.Generator) -> None:
        space, columns = variable.space, variable.constants["beta_columns"].values
        mixing, zeros = Mixing(*variable.mixing), np.zeros(len(columns))
        labels = [""] * len(space.term)
        self.problem = Problem(labels, space, mixing, columns, zeros, zeros + 1, zeros, 1)
        self.rng, self.numbers_per_draw = rng, len(space.names) / 64 + 3

        beta = variable.values.reshape(-1, len(space.term))
        self.draws = len(beta)
        kept = np.unique(np.linspace(0, len(beta) - 1, SCREENED_DRAWS).astype(int))
        self._models, self._g = beta[kept][:, space.first] != 0, np.full(len(kept), mixing.scale)
        if "beta_g" in variable.posterior:
            self._g = variable.array("beta_g").values.ravel()[kept]
        elif mixing.kind in (JZS, HYPER):  # Screening is given g, so it needs draws of a random g.
            self.policy = self.policy._replace(screen_first=False)
        self._shared = bridges.ModelChain(self.problem, {}, self._models[-1], Work(rng.spawn(1)[0]))
        self._lock = threading.Lock()

    def budget(self, choices: int | None) -> Budget:
        each = 3 * 8192.0
        if choices is not None:
            slowness = 16 if self.problem.count >= WIDE_FROM else 1
            each = 1.5 * self.draws / (slowness * (1 + choices // 4))
        return Budget(each * (choices or 1), ample=2**17, tolerance=TOLERANCE, each=each)

    def start(self, question: Question, work: Work) -> LazyEstimate:
        @functools.cache
        def posterior(size: int) -> bridges.PosteriorChain:
            return bridges.PosteriorChain(self._shared, self._lock, work, size)

        def log_probability(event: Event) -> LazyEstimate:
            try:
                if (pilot := bridges.log_probability(posterior(bridges.PILOT), event))().trusted:
                    return pilot
            except Unreliable:
                pass
            # Longer chains may overlap where the pilots did not.
            if (size := min(int(work.share / 2), 8192)) < 1.5 * bridges.PILOT:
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
        log_odds, errors = screening.screen(self.problem, self._models, self._g, terms[plain])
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
