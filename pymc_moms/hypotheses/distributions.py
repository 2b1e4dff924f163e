"""The prior and the posterior of some contrasts, each by the best means that a fit allows."""

import contextlib
import functools
import logging
import time
from collections.abc import Iterator
from dataclasses import dataclass, field
from functools import cached_property
from typing import TYPE_CHECKING, Any

import numpy as np

from pymc_moms.common.checks import listing
from pymc_moms.common.process import keeping_warning_filters, one_blas_thread
from pymc_moms.common.tasks import progress
from pymc_moms.evidence.closed_form import Mixing
from pymc_moms.evidence.estimates import LazyEstimate
from pymc_moms.evidence.estimator import DEFAULT_ERROR, FINE_ERROR, Unreliable, Work
from pymc_moms.evidence.scheduler import Job
from pymc_moms.fit.kinds.term_selection import TermSelection
from pymc_moms.fit.slabs import AnovaSlab, DistributionSlab, GSlab, JZSSlab, LinearSlab
from pymc_moms.hypotheses.normal import priors
from pymc_moms.hypotheses.normal.mixture import NormalMixture
from pymc_moms.hypotheses.normal.posteriors import AnovaPosterior, LinearPosterior, Rows
from pymc_moms.hypotheses.normal.priors import NormalPrior
from pymc_moms.hypotheses.normal.tempering import TemperedDistribution
from pymc_moms.hypotheses.one_effect import EffectDistribution
from pymc_moms.hypotheses.parameters import Parameters
from pymc_moms.hypotheses.pymc_model.counts import CountedDistribution, Draws
from pymc_moms.hypotheses.regions import Contrasts, Distribution, Support
from pymc_moms.linear.factorial.stored import read_sums
from pymc_moms.numerics import ess
from pymc_moms.results.diagnostics import FEWEST_DRAWS

if TYPE_CHECKING:
    from pymc_moms.hypotheses.pymc_model.source import Source

SPARE_DRAWS, USUAL_DRAWS, MOST_DRAWS = 8000, 50_000, 2e6
"""What may be spent on reaching `FINE_ERROR`, `DEFAULT_ERROR` and a user's tolerance."""
QUIET_SECONDS = 5.0
APART = 1.2
"""Chains with a larger R-hat do not show how the posterior is divided."""

_log = logging.getLogger("pymc")


@dataclass
class _ShownWork(Work):
    """Work that opens a progress bar on `stack` once it has become long."""

    stack: contextlib.ExitStack | None = None
    began: float = field(default_factory=time.monotonic)

    def spend(self, draws: float) -> None:
        super().spend(draws)
        if self.stack is not None and time.monotonic() > self.began + QUIET_SECONDS:
            self.stack.enter_context(progress("Hypothesis", None, True))
            self.stack = None


def _weights_of(variable: TermSelection, contrasts: Contrasts, sigma: str = "") -> Rows:
    """The contrasts as weights on one variable's elements, and on the variable named `sigma`."""
    positions, columns = contrasts.columns(variable.name)
    weights = np.zeros((len(columns), len(variable.elements)))
    weights[:, positions] = columns
    return Rows(weights, contrasts.columns(sigma)[1].sum(axis=1), contrasts.constant)


class Distributions:
    """The `prior` and `posterior` of some contrasts, and the prior's `support`."""

    prior: Distribution
    posterior: Distribution
    support: Support

    def __init__(self, parameters: Parameters, contrasts: Contrasts, work: Work) -> None:
        self._parameters, self._contrasts, self.work = parameters, contrasts, work
        self._values = contrasts.at(parameters.draws(contrasts.elements))
        by_chain = self._values.reshape(parameters.chains, -1, len(contrasts.matrix))
        if by_chain.shape[1] >= FEWEST_DRAWS and (r_hat := ess.r_hat(by_chain).max()) > APART:
            raise Unreliable(f"the fit's chains disagree about it (R-hat is {r_hat:.2f})")

    def _set_prior(self, mixture: NormalPrior) -> None:
        self.prior = TemperedDistribution(mixture, mixture.draw_values(self.work.rng))
        self.support = Support(mixture.possible_values(self.work.rng))

    def refine(self, lazy: LazyEstimate, tolerance: float | None) -> None:
        """Lengthen the runs that an estimate rests on."""
        job = Job(lambda _: [lazy], self.work).start()
        if tolerance is None:
            job.refine(DEFAULT_ERROR, USUAL_DRAWS).refine(FINE_ERROR, SPARE_DRAWS)
        else:
            job.refine(tolerance, MOST_DRAWS)
        self.work.limit = np.inf
        if not job.estimates:
            raise Unreliable("its estimate is not finite")


class _OfLinearFit(Distributions):
    """A fit of `linear` holds all that is needed."""

    def __init__(self, parameters: Parameters, contrasts: Contrasts, work: Work) -> None:
        super().__init__(parameters, contrasts, work)
        variable = parameters.selections["beta"]
        rows, pool = _weights_of(variable, contrasts, "sigma"), None
        self._check(variable, rows)
        posterior: NormalMixture
        if sums := read_sums(variable):
            posterior, slab = (
                AnovaPosterior(variable, sums, rows, work.rng),
                priors.anova_slab(sums),
            )
        elif "beta_length" in variable.constants:
            posterior, stored = LinearPosterior(variable, rows), variable.constants
            columns = (stored["beta_columns"].values * stored["beta_length"].values[:, None])[:-1]
            slab = priors.g_slab(
                variable.space, columns, priors.draw_mixing(Mixing(*variable.mixing))
            )
        else:
            raise ValueError(
                "This fit lacks the sums of its data, as one of an earlier release does. Fit it "
                "again, and keep all its groups."
            )
        if rows.constant.any():
            _log.info(
                "The prior of sigma is improper, so a bound in the units of the data gets its "
                "prior probability given the posterior of sigma. A bound such as 0.1 * sigma "
                "needs no such rule."
            )
            pool = np.resize(
                work.rng.permutation(variable.array("sigma").values.ravel()), (priors.MANY_DRAWS, 1)
            )
        self.posterior = TemperedDistribution(posterior, self._values)
        self._set_prior(NormalPrior(variable.space, slab, rows, pool, work.rng))

    def _check(self, variable: TermSelection, rows: Rows) -> None:
        if isinstance(slab := variable.record.slab, LinearSlab) and slab.is_criterion:
            raise ValueError(
                f"This fit's coefficients have {slab.describe()}, which gives a hypothesis about "
                'their values no prior probability. Fit it again with g="jzs".'
            )
        others = [name for name in self._contrasts.names if name not in ("beta", "sigma")]
        others += ["sigma"] * bool(rows.per_sigma[~rows.weights.any(axis=1)].any())
        if improper := [name for name in others if name in ("intercept", "sigma")]:
            raise ValueError(
                f"The hypothesis depends on {listing(improper)}, whose prior is improper, so it "
                "has no prior probability. Compare effects or differences of means, or fit the "
                "model with models.regression, whose priors are proper."
            )
        if others:
            raise ValueError(
                f"A hypothesis about a fit of `linear` is about its coefficients, and not "
                f"{listing(others)}. To say that a term x is out, write x = 0."
            )


class _OfTest(Distributions):
    """A test of `stats` has one effect."""

    def __init__(self, parameters: Parameters, contrasts: Contrasts, work: Work) -> None:
        super().__init__(parameters, contrasts, work)
        test = parameters.test
        assert test is not None
        if test.record.test == "contingency":
            raise ValueError(
                "The test of a contingency table compares only dependence with independence, as "
                "`summary` shows. For a hypothesis about odds ratios, fit the counts with "
                'models.regression and family="binomial" or "poisson".'
            )
        if contrasts.names != [test.name]:
            raise ValueError(f"A hypothesis about this test can name only {test.name!r}.")
        self.prior = EffectDistribution(test.record, contrasts, after=False)
        self.posterior = EffectDistribution(test.record, contrasts, after=True)
        self.support = Support(self.prior.values)


class _OfModel(Distributions):
    """A fit of a PyMC model. Its draws and its record are used where they will do."""

    def __init__(
        self,
        parameters: Parameters,
        contrasts: Contrasts,
        work: Work,
        source: "Source",
        tolerance: float | None,
    ) -> None:
        super().__init__(parameters, contrasts, work)
        self._source, largest = source, DEFAULT_ERROR if tolerance is None else 0.7 * tolerance
        self._g_prior: str | None = None
        """The variable in whose σ the contrasts are measured."""
        chains = functools.partial(self._posterior_chains, tolerance is None)
        self.posterior = CountedDistribution(Draws(self._values, None), chains, largest)
        if mixture := self._normal_prior():
            self._set_prior(mixture)
            return
        if draws := source.draw_prior(contrasts, work.rng):
            self.prior = CountedDistribution(draws, lambda _: self._prior_chains, DEFAULT_ERROR)
        else:
            self.prior = self._prior_chains
        continuous = [not parameters.is_discrete(name) for name, _ in contrasts.elements]
        discrete = np.flatnonzero(~contrasts.matrix[:, continuous].any(axis=1)).tolist()
        self.support = Support(np.vstack([self.prior.values, self._values]), discrete)

    @cached_property
    def _prior_chains(self) -> Distribution:
        return self._source.chains(self._contrasts, None, True, self.work)

    @cached_property
    def _chains(self) -> Distribution:
        self._source.purpose = "a density, or a probability too extreme for its draws to count"
        unit = self._source.unit(self._g_prior) if self._g_prior else None
        return self._source.chains(self._contrasts, unit, False, self.work)

    def _posterior_chains(self, may_be_rough: bool, is_counted: bool) -> Distribution | None:
        return None if may_be_rough and is_counted and not self._source.is_at_hand else self._chains

    def _normal_prior(self) -> NormalPrior | None:
        """The prior, if the contrasts are of one variable whose slab is normal given its scales."""
        source, contrasts, rng = self._source, self._contrasts, self.work.rng
        selections = self._parameters.selections
        found = [selections[name] for name in contrasts.names if name in selections]
        others = [name for name in contrasts.names if name not in selections]
        if len(found) != 1 or len(others) > 1 or not (record := found[0].record).joint:
            return None
        (variable,), is_plain = found, not others and not contrasts.constant.any()
        name, space = variable.name, variable.space
        if record.fitted is None and source.is_at_hand and not source.leaves_alone(name):
            return None
        if isinstance(record.slab, DistributionSlab) and not others:
            slab = priors.independent_slab(record.slab, space, variable.shape)
            return slab and NormalPrior(space, slab, _weights_of(variable, contrasts), None, rng)
        if not isinstance(record.slab, GSlab | JZSSlab | AnovaSlab):
            return None
        if others and not source.is_unit(name, others[0]):
            return None
        rows, pool = _weights_of(variable, contrasts, *others), None
        if rows.per_sigma[~rows.weights.any(axis=1)].any():
            return None
        if not (slab := _recorded_slab(variable, rows) if is_plain else None):
            columns, sigma, g = source.g_prior(name)
            # Without a constant σ cancels, and so its prior may be improper.
            pool = source.draw_scales(g, sigma if contrasts.constant.any() else 1.0, rng)
            if pool is None:
                return None
            group = np.arange(len(space.term)) % (pool.shape[1] - 1)
            slab = priors.Slab(space.term, group, priors.constant(1.0), columns)
        self._g_prior = name
        return NormalPrior(space, slab, rows, pool, rng)


def _recorded_slab(variable: TermSelection, rows: Rows) -> priors.Slab | None:
    """A g-prior in units of σ, if the fit says all of it that these rows need."""
    record, space, design = variable.record, variable.space, f"{variable.name}_design"
    if isinstance(slab := record.slab, AnovaSlab):
        # The effects of a term of factors alone are independent, and have a g of their own.
        for j in np.flatnonzero(rows.weights.any(axis=0)):
            if variable.elements[j].count("[contrast ") < len(slab.variables[space.term[j]]):
                return None
        scales = np.array([slab.scales[name] for name in space.names])
        draw_g = priors.inverse_gamma(0.5, 0.5, len(scales))
        return priors.Slab(space.term, space.term, draw_g, 1 / scales[space.term])
    if design not in variable.constants:
        return None
    if isinstance(slab, JZSSlab):
        draw_g = priors.inverse_gamma(0.5, slab.rate)
    elif isinstance(record.g, float | int):
        draw_g = priors.constant(record.g)
    else:
        return None
    return priors.g_slab(space, variable.constants[design].values, draw_g)


@contextlib.contextmanager
def distributions(
    parameters: Parameters,
    contrasts: Contrasts,
    model: Any,
    potentials: Any,
    tolerance: float | None,
    random_seed: Any,
    progressbar: bool = False,
) -> Iterator[Distributions]:
    """The contrasts' `Distributions`, which can be used until the block ends."""
    with contextlib.ExitStack() as stack:
        work = _ShownWork(np.random.default_rng(random_seed), stack=stack if progressbar else None)
        for context in (keeping_warning_filters, one_blas_thread(), np.errstate(all="ignore")):
            stack.enter_context(context)
        if parameters.test:
            yield _OfTest(parameters, contrasts, work)
        elif parameters.is_linear:
            yield _OfLinearFit(parameters, contrasts, work)
        else:
            from pymc_moms.hypotheses.pymc_model.source import Source  # This loads PyMC.

            source = Source(parameters.fit, model, potentials, stack)
            yield _OfModel(parameters, contrasts, work, source, tolerance)
