"""The marginal likelihood of a linear or ANOVA fit, averaged over its models.

Every Bayes factor of these fits is against the intercept alone, even where all models have random
terms. So the marginal likelihood is that null model's, times the prior mean of the Bayes factors.
The priors have density 1 in the intercept and in log σ, as two `pm.Flat` would.
"""

import math

import numpy as np
import xarray as xr
from scipy.special import gammaln, logsumexp

from pymc_moms.common.process import one_blas_thread
from pymc_moms.common.tasks import progress
from pymc_moms.evidence.estimates import Estimate, with_error
from pymc_moms.evidence.estimator import Unreliable
from pymc_moms.evidence.store import attached_estimator
from pymc_moms.fit.groups import Fit, get_group
from pymc_moms.fit.kinds.term_selection import TermSelection
from pymc_moms.fit.marginal import MarginalLikelihood, describe_data
from pymc_moms.fit.record import SelectionRecord, read_record, stored_records
from pymc_moms.fit.slabs import LinearSlab
from pymc_moms.fit.variables import read_selections
from pymc_moms.linear.factorial.sampler import AnovaEstimator
from pymc_moms.linear.problem import stored_problem
from pymc_moms.linear.rare.total import log_full_rank_share, log_total_weight
from pymc_moms.space.design_matrix import standardize

IMPROPER = {"intercept": "flat", "log_sigma": "flat"}


def is_linear(fit: Fit) -> bool:
    """Whether a fit comes from `linear.enumerate_models`, `linear.sample` or `linear.anova`."""
    records = map(read_record, stored_records(fit).values())
    return any(isinstance(each, SelectionRecord) and each.method is not None for each in records)


def marginal_likelihood(
    fit: Fit, tolerance: float, rng: np.random.Generator, progressbar: bool
) -> MarginalLikelihood:
    """The log density of the response. Raises `Unreliable` if no estimate can be trusted.

    A sampled fit gets more draws, up to a limit, until the error is within `tolerance`.
    """
    (variable,) = read_selections(fit)
    if isinstance(slab := variable.record.slab, LinearSlab) and slab.is_criterion:
        raise ValueError(
            "This fit has no marginal likelihood, because BIC, AIC and local empirical Bayes put "
            'no prior on the coefficients. Fit it again with a prior, such as g="jzs".'
        )
    response = _required(fit, "observed_data")["y"].values
    found = Estimate(_log_null(variable, response))
    with progress("Averaging", None, progressbar and variable.exact is None), one_blas_thread():
        found += _log_mean_bayes_factor(variable, tolerance, rng)
    if not found.trusted:
        raise Unreliable("its draws cover too few of its models; fit it again with more `draws`")
    return MarginalLikelihood(found.value, found.error, describe_data([response]), dict(IMPROPER))


def _required(fit: Fit, name: str) -> xr.Dataset:
    if (group := get_group(fit, name)) is None:
        raise ValueError(f"`fit` lacks its {name!r} group. Pass the fit with all its groups.")
    return group


def _too_old(lacking: str) -> ValueError:
    return ValueError(
        f"This fit is from an earlier release, which did not keep {lacking}, so its marginal "
        "likelihood cannot be computed. Fit the model again."
    )


def _log_null(variable: TermSelection, response: np.ndarray) -> float:
    """The log marginal likelihood of the intercept alone.

    For n rows with weights w, and a weighted sum of squares S about the mean, the marginal
    likelihood is ``½ Γ((n − 1) / 2) (π S)^(−(n − 1) / 2) (Π w / Σ w)^½``.
    """
    constants, half = variable.constants, 0.5 * (len(response) - 1)
    if "beta_log_weights" in constants:
        length = float(constants["beta_length"][-1])
        log_weights = float(constants["beta_log_weights"]) - math.log(constants["beta_weight"])
    elif variable.is_anova or variable.record.weights is False:
        length = standardize([response[:, None]], ["y"]).length[0]
        log_weights = -math.log(len(response))
    else:
        raise _too_old("its weights" if variable.record.weights else "whether it had weights")
    log_squares = math.log(math.pi) + 2 * math.log(length)
    return float(gammaln(half) - math.log(2) - half * log_squares + 0.5 * log_weights)


def _log_mean_bayes_factor(
    variable: TermSelection, tolerance: float, rng: np.random.Generator
) -> Estimate:
    """The log of the Bayes factor against the intercept alone, averaged over the prior."""
    space = variable.space
    if variable.method == "enumeration":
        return _from_enumeration(variable, tolerance, rng)
    if variable.is_anova:
        return _sampled_anova_total(variable, tolerance, rng) - Estimate(space.log_total)
    problem = stored_problem(variable)
    log_share = log_full_rank_share(problem, tolerance / 2, rng)
    left = math.sqrt(tolerance**2 - min(log_share.error, tolerance / 2) ** 2)
    log_total = log_total_weight(problem, variable.included, left, rng)
    return log_total - log_share - Estimate(space.log_total)


def _from_enumeration(
    variable: TermSelection, tolerance: float, rng: np.random.Generator
) -> Estimate:
    space, models = variable.space, _required(variable.fit, "models")
    log_prior, probability = space.log_weight(models["included"].values), models["probability"]
    # Z = Z(M) p(M) / p(M | y) for any model M, and the best comes first.
    log_total = log_prior[0] + float(models["log_bf"][0]) - math.log(probability[0])
    errors = (probability * models.get("log_bf_mcse", 0.0)).values
    found = with_error(log_total, float(np.linalg.norm(errors)))
    if (count := int(_required(variable.fit, "enumeration")["count"])) == len(log_prior):
        return found - Estimate(float(logsumexp(log_prior)))
    if count < math.exp(space.count()) - 0.5:  # Some had dependent columns.
        found -= log_full_rank_share(stored_problem(variable), tolerance, rng)
    return found - Estimate(space.log_total)


def _sampled_anova_total(
    variable: TermSelection, tolerance: float, rng: np.random.Generator
) -> Estimate:
    """The log sum of prior weight times Bayes factor. Only an unsaved fit can refine it."""
    if "beta_log_total" not in variable.constants:
        raise _too_old("the sum of a sampled ANOVA's Bayes factors")
    value, error = (float(variable.constants[f"beta_log_total{end}"]) for end in ("", "_mcse"))
    estimator = attached_estimator(variable.fit)
    if error > tolerance and isinstance(estimator, AnovaEstimator):
        return estimator.refined_log_total(tolerance, rng)
    return with_error(value, error)
