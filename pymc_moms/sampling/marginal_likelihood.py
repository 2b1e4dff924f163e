"""`marginal_likelihood`: the density of the data under a model, averaged over its prior."""

import contextlib
import math
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
import pandas as pd
import pymc as pm
from pymc.backends.arviz import find_observations
from pymc.util import get_random_generator

from pymc_moms.backend.normalization.constants import read_constants
from pymc_moms.backend.reference import ReferenceDensity
from pymc_moms.common.checks import check_positive, listing, warn
from pymc_moms.common.process import keeping_warning_filters, one_blas_thread
from pymc_moms.common.tasks import Advance, progress
from pymc_moms.evidence.estimates import Estimate
from pymc_moms.evidence.estimator import Unreliable, Work
from pymc_moms.evidence.marginal.estimator import log_integral
from pymc_moms.fit.groups import Fit, get_group
from pymc_moms.fit.marginal import MarginalLikelihood, describe_data, read_marginal, write_marginal
from pymc_moms.linear import marginal as linear
from pymc_moms.sampling.fingerprint import check_model
from pymc_moms.sampling.posterior_draws import PosteriorDraws
from pymc_moms.sampling.sampled_model import SampledModel


def marginal_likelihood(
    fit: Fit,
    model: Any = None,
    *,
    tolerance: float = 0.05,
    potentials: str | Mapping[str, str] | None = None,
    improper: str | Sequence[str] | None = None,
    random_seed: int | np.random.Generator | None = None,
    progressbar: bool = True,
) -> pd.Series:
    """Estimate the log marginal likelihood of a fit's model, by bridge sampling.

    The marginal likelihood, or evidence, is the density of the data averaged over the prior. The
    ratio of two is a Bayes factor: see `compare`. With selectable variables it is also averaged
    over their models. The fit keeps the result, and it is saved with it.

    Draws that are too few, diverged or missed a mode are replaced by new ones. If no number can be
    trusted, there is a warning, and the result is NaN.

    Parameters
    ----------
    fit : InferenceData or DataTree
        From `sample`, `pm.sample`, nutpie, Bambi or `linear`, also after saving. It is changed in
        place.
    model : pm.Model or bambi.Model, optional
        The model that was sampled, with the same data. Without it, the result that the fit keeps is
        returned. If there is none, a fit of `sample` uses its own model until it is saved, and any
        other that of the enclosing ``with`` block. A fit from `linear` needs none.
    tolerance : float
        The ``log_ml_mcse`` to reach. Where it comes cheap, the error is made a third of this.
    potentials : {"likelihood", "prior"} or dict, optional
        What the model's Potentials are part of: all of them, or each by name. A likelihood is taken
        as it is, and a prior is normalized. A Potential that is not declared is refused.
    improper : str or list of str, optional
        The variables whose improper priors are accepted. The result then means something only
        beside that of a model with the same ones. Any other improper prior is refused.
    random_seed : int or Generator, optional
        Makes the result reproducible.
    progressbar : bool
        Whether to show the progress.

    Returns
    -------
    Series
        ``log_ml``, and its Monte Carlo standard error ``log_ml_mcse``.

    Examples
    --------
    >>> with pm.Model():
    ...     _ = pm.Binomial("heads", 9, pm.Beta("p", 1, 1), observed=7)
    ...     fit = moms.sample(random_seed=1, progressbar=False)
    >>> found = moms.marginal_likelihood(fit, random_seed=1, progressbar=False)
    >>> print(np.exp(found["log_ml"]).round(2))  # Each of the ten outcomes is as likely.
    0.1
    """
    tolerance, rng = check_positive("tolerance", tolerance), get_random_generator(random_seed)
    try:
        record = update_marginal(fit, model, tolerance, potentials, improper, rng, progressbar)
    except Unreliable as reason:
        warn(f"There is no marginal likelihood, because {reason}.")
        return pd.Series({"log_ml": math.nan, "log_ml_mcse": math.inf})
    for message in record.cautions(tolerance):
        warn(message)
    return pd.Series({"log_ml": record.log_ml, "log_ml_mcse": record.log_ml_mcse})


def update_marginal(
    fit: Fit,
    model: Any,
    tolerance: float,
    potentials: Any,
    improper: Any,
    rng: np.random.Generator,
    progressbar: bool,
) -> MarginalLikelihood:
    """The stored record if it will do, and else a new one. May raise `Unreliable`."""
    record, is_linear = read_marginal(fit), linear.is_linear(fit)
    if record is not None:
        potentials = record.potentials if potentials is None else potentials
        improper = list(record.improper) if improper is None else improper
        refine = record.log_ml_mcse > tolerance and (is_linear or model_of(fit) is not None)
        if (model is None or is_linear) and not refine and _has_roles(record, potentials):
            return record
    try:
        if is_linear:
            record = linear.marginal_likelihood(fit, tolerance, rng, progressbar)
        else:
            record = _estimate(fit, model, tolerance, potentials, improper, rng, progressbar)
        if math.isnan(record.log_ml):
            raise Unreliable
    except Unreliable as reason:
        raise Unreliable(str(reason) or "its bridges do not overlap") from None
    write_marginal(fit, record)
    return record


def model_of(fit: Fit) -> pm.Model | None:
    """The model of a fit of `sample` that has not been saved."""
    sampled = SampledModel.of(fit)
    return sampled.model if sampled else None


def _has_roles(record: MarginalLikelihood, potentials: Any) -> bool:
    """Whether a stored result gave its Potentials these roles."""
    if isinstance(potentials, str):
        potentials = dict.fromkeys(record.potentials, potentials)
    return potentials == record.potentials


def find_model(fit: Fit, model: Any) -> pm.Model:
    """The PyMC model that was passed, or else the fit's own, or that of the enclosing block."""
    if hasattr(model, "backend") and hasattr(model, "build"):  # A Bambi model.
        if model.backend is None:
            model.build()
        model = model.backend.model
    if model is not None and not isinstance(model, pm.Model):
        raise TypeError(f"`model` must be a pm.Model, not a {type(model).__name__}.")
    model = model or model_of(fit) or pm.Model.get_context(error_if_none=False)
    if model is None:
        raise TypeError(
            "The fit does not hold its model, as only one from moms.sample does until it is saved. "
            "Call moms.marginal_likelihood(fit, model) with the `model` that was sampled."
        )
    return model.root


def _estimate(
    fit: Fit,
    model: Any,
    tolerance: float,
    potentials: Any,
    improper: Any,
    rng: np.random.Generator,
    progressbar: bool,
) -> MarginalLikelihood:
    """The integral of the model's density, over that of its prior."""
    if get_group(fit, "posterior") is None:
        raise ValueError("`fit` has no posterior group. Pass all that the sampler returned.")
    model, sampled = find_model(fit, model), SampledModel.of(fit)
    sampled = sampled if sampled and sampled.model is model else None
    with contextlib.ExitStack() as stack:
        stack.enter_context(keeping_warning_filters)
        stack.enter_context(sampled.with_its_data() if sampled else contextlib.nullcontext())
        if sampled is None or sampled.has_grown:
            _check_observed(fit, model)
            check_model(fit, model)
            sampled = None
        constants, doubts = read_constants(model, potentials, improper), list[str]()
        advance = stack.enter_context(progress("Marginal likelihood", None, progressbar))
        stack.enter_context(one_blas_thread())
        stack.enter_context(np.errstate(all="ignore"))
        each = tolerance / math.sqrt(1 + len(constants.submodels))
        log_ml = _integrate(model, fit, sampled, each, rng, advance, doubts)
        for prior in constants.submodels:
            log_ml -= _integrate(prior, None, None, each, rng, advance, doubts)
        data = describe_data(find_observations(model).values())
    declared = constants.improper, constants.potentials
    value = log_ml.value - constants.log_mass
    return MarginalLikelihood(value, log_ml.error, data, *declared, doubts)


def _check_observed(fit: Fit, model: pm.Model) -> None:
    """Refuse a model that observes other variables than the fit's did."""
    then = set(get_group(fit, "observed_data") or ())
    if then and (odd := then ^ {rv.name for rv in model.observed_RVs}):
        raise ValueError(
            f"Only one of `fit` and `model` observes {listing(sorted(odd))}. Pass the model that "
            "was sampled, as it was then."
        )


def _integrate(
    model: pm.Model,
    fit: Fit | None,
    sampled: SampledModel | None,
    tolerance: float,
    rng: np.random.Generator,
    advance: Advance,
    doubts: list[str],
) -> Estimate:
    """The log integral of a model's density as PyMC defines it. Adds to the `doubts`."""
    if not model.free_RVs:
        return Estimate(ReferenceDensity(model).total({}))
    draws = PosteriorDraws(model, fit, sampled, rng, advance)
    if not draws.target.spans:  # Every unknown has been summed out.
        return Estimate(draws.target.chain.log_density())
    found = log_integral(draws.posterior(), tolerance, Work(rng))
    doubts += [each if fit is not None else f"in its prior, {each}" for each in draws.doubts]
    return found
