"""Generalized linear mixed models from a formula, with selection over the fixed terms."""

import numbers
from collections.abc import Mapping
from dataclasses import replace
from typing import Any

import numpy as np
import pymc as pm

from pymc_moms.common.checks import check_positive, listing
from pymc_moms.data.columns import read_numbers
from pymc_moms.fit.record import ModelDescription, RegressionRecord, Unselected
from pymc_moms.formula.design import Design
from pymc_moms.formula.factorial import read_factorial, with_booleans
from pymc_moms.models import anova_slab, categories
from pymc_moms.models.families import family_name, with_link
from pymc_moms.models.parameters import add_parameter
from pymc_moms.models.random_effects import add_random_term, describe_random_term
from pymc_moms.models.responses import Response, read_events, read_trials
from pymc_moms.priors.g_prior import JZS, GPrior
from pymc_moms.priors.selectable import describe_model
from pymc_moms.priors.spike_slab import SpikeSlab
from pymc_moms.priors.symbolic import is_distribution
from pymc_moms.priors.unimodal import vouch_for
from pymc_moms.space.design_matrix import standardize


def regression(
    formula: str,
    data: Any,
    family: str = "gaussian",
    *,
    link: str | None = None,
    inclusion: Any = 0.5,
    slab: Any = None,
    scale: Any = None,
    factors: Any = None,
    always: Any = None,
    never: Any = None,
    requires: Any = None,
    max_size: int | None = None,
    heredity: bool = True,
    offset: Any = None,
    trials: Any = None,
    priors: Mapping[str, Any] | None = None,
    missing: str = "raise",
) -> pm.Model:
    """A PyMC model for a formula, in which each fixed term may be in or out.

    The fit has ``beta`` and ``intercept`` in the predictors' units, and ``u_GROUP`` and
    ``u_GROUP_sd`` for each grouping. The manual's page on formulas lists the default priors.

    Parameters
    ----------
    formula : str
        Such as ``"y ~ a * b + offset(log(t)) + (1 + a | subject)"``. A factor is one term.
        It means what it does in R and lme4.
    data : table
    family : str
        ``"gaussian"``, ``"student-t"``, ``"bernoulli"``, ``"binomial"``, ``"poisson"``,
        ``"negative-binomial"``, ``"zero-inflated-poisson"``,
        ``"zero-inflated-negative-binomial"``, ``"ordinal"``, ``"categorical"``, or ``"weibull"``
        for a response ``Surv(time, event)``.
    link : str, optional
        ``"probit"`` in place of the logit, for the Bernoulli, binomial and ordinal families.
    inclusion, always, never, requires, max_size
        The prior over terms, as for `SpikeSlab`.
    slab : distribution or "anova", optional
        In place of the default g-prior: an independent slab for each column as it stands; or the
        priors of `linear.anova` on the fixed and random terms, which treat a factor's levels alike.
    scale : float or dict, optional
        The width of the default prior, for a predictor with SD 1. It is 1 unless given. With
        ``slab="anova"``, as for `linear.anova`.
    factors : list of str, optional
        Numeric columns that are factors.
    heredity : bool
        Whether an interaction needs its lower-order terms.
    offset, trials : column, or its name in the data
        Added to the predictor; and the binomial's number of trials, which may be one number.
    priors : dict, optional
        A ``.dist()`` in place of the default for ``"intercept"`` (at the predictors' means),
        ``"sigma"``, ``"nu"``, ``"alpha"``, ``"psi"``, ``"shape"``, ``"cutpoints"`` or ``"sd"``
        (of random effects).
    missing : {"raise", "drop"}
        Whether rows with missing values are refused or left out.

    Examples
    --------
    >>> X, y = moms.datasets.diabetes()
    >>> data = X.assign(high=y > 200)
    >>> model = moms.models.regression("high ~ BMI * BP + AGE", data, family="bernoulli")
    """
    family = family_name(family)
    kind, priors = with_link(family, link), dict(priors or {})
    is_anova = _check_slab(slab, scale, priors)
    _check_priors(priors, [*kind.parameters, "sd"])
    design = Design(
        formula,
        data,
        missing=missing,
        heredity=heredity,
        centre=slab is None,
        contrasts="orthonormal" if is_anova else "treatment",
        factors=with_booleans(factors, data) if is_anova else factors,
        extras={"offset": offset, "trials": trials},
        additions=("trials", "event"),
    )
    factorial = read_factorial(design, scale) if is_anova else None
    response = kind.read(design.response.set_axis(design.index), family)
    given = _read_trials(design, family, response) | _read_events(design, family)
    shift = 0.0 if design.offset is None else design.offset
    shift = shift + read_numbers(design.extras["offset"]) if offset is not None else shift
    counts = design.variables.trials
    # Empty cells can make a contrast constant, which the ANOVA's prior allows.
    centre = (
        design.variables.mean(design.matrix)
        if is_anova
        else standardize([design.matrix], design.labels, counts).centre
    )

    level, unit = _typical(kind.link, response.values, shift, given.get("event"))

    coords = {"term": design.labels}
    coords |= {"response_level": response.levels} if response.levels else {}
    if several := family == "categorical":
        _check_categorical(is_anova, bool(np.ndim(shift)))
        coords |= categories.coords(design, coords["response_level"], slab is not None)
    with pm.Model(coords=coords) as model:
        parameters = {
            name: add_parameter(name, priors.get(name), kind.link, level, unit, response)
            for name in kind.parameters
        }
        given |= {name: each.value for name, each in parameters.items()}
        space: dict[str, Any] = {
            "groups": design.groups,
            "requires": design.links(requires),
            "always": design.find(always),
            "never": design.find(never),
            "max_size": max_size,
            "dims": "term",
        }
        width = check_positive("scale", 1.0 if scale is None or is_anova else scale)
        # In units of 1 / shape, a Weibull's slopes are log hazard ratios.
        sigma = 1 / given["shape"] if "shape" in given else given.get("sigma", 1.0)
        if several:
            beta = categories.add_slopes(design, slab, width, inclusion, **space)
        elif factorial is not None:
            beta = anova_slab.add_fixed_terms(factorial, design, sigma, inclusion, **space)
        elif slab is not None:
            beta = SpikeSlab("beta", slab, inclusion, **space)
        elif "sigma" in given:
            beta = JZS("beta", design.matrix, sigma, inclusion, scale=width, **space)
        else:
            g = design.variables.observations * width**2
            beta = GPrior("beta", design.matrix, sigma, g, inclusion, trials=counts, **space)

        # On centred predictors, the intercept's prior means the same in every model and coding.
        predictor = (design.matrix - centre) @ beta + shift
        if "intercept" in given:
            predictor += given["intercept"]
            dims = categories.CONTRAST if several else None
            pm.Deterministic("intercept", given["intercept"] - centre @ beta, dims=dims)
        else:
            pm.Deterministic("cutpoints", given["cutpoints"] + centre @ beta, dims="cutpoint")
        if factorial is not None:
            predictor += anova_slab.add_random_terms(factorial, design, sigma)
        described = [] if factorial is None else factorial.describe_random(_unit_name(given))
        random = [Unselected(**each) for each in described]
        for term in [] if is_anova else design.random:
            sd_prior = priors.get("sd", pm.HalfCauchy.dist(2.5 * unit))
            random.append(describe_random_term(term, sd_prior))
            if several:
                predictor += categories.add_random_effects(term, sd_prior)
            else:
                predictor += add_random_term(term, sd_prior, unit, response.values.astype(float))
        kind.observe("y", predictor, given, observed=response.values)
        if kind.log_concave:
            vouch_for(model["y"])

        saved, table = design.to_record()
        record = RegressionRecord(
            saved, family, kind.link, response.levels or [], _source(offset), _source(trials)
        )
        fitted = replace(
            _describe_data(design, given),
            family=family,
            link=kind.link,
            offset=record.offset,
            random=random,
            priors=[each.record(name) for name, each in parameters.items()],
        )
        describe_model(model["beta"], fitted)
        pm.Data("regression_table", table)
        if counts is not None:
            pm.Data("regression_trials", counts)
        pm.Data("regression_record", record.to_codes())
        if response.levels:
            pm.Data("response_code", np.arange(len(response.levels)), dims="response_level")
    return model


def _unit_name(given: Mapping[str, Any]) -> str:
    """What the ANOVA's effects are measured in."""
    return "1/shape" if "shape" in given else "sigma" if "sigma" in given else ""


def _describe_data(design: Design, given: Mapping[str, Any]) -> ModelDescription:
    nouns = {"trials": "trial", "event": "event"}
    return ModelDescription(
        formula=design.formula.text,
        rows=len(design.index),
        dropped=design.dropped,
        totals={noun: int(given[key].sum()) for key, noun in nouns.items() if key in given},
    )


def _typical(link: str, values: np.ndarray, shift: Any, event: Any) -> tuple[Any, Any]:
    """The predictor's level and unit, by which the default priors follow the response's units."""
    if link == "identity":
        return np.mean(values - shift), np.std(values - shift)
    if event is not None:
        return np.log(np.sum(values * np.exp(-shift)) / event.sum()), 1.0
    return np.log(values.mean() / np.mean(np.exp(shift))) if link == "log" else 0.0, 1.0


def _check_categorical(is_anova: bool, has_offset: bool) -> None:
    if is_anova:
        raise ValueError('The categorical family has no slab="anova". Leave `slab` out.')
    if has_offset:
        raise ValueError(
            "The categorical family takes no offset, since one shift of all levels changes "
            "nothing. Make it a term, and name that in `always`."
        )


def _read_events(design: Design, family: str) -> dict[str, Any]:
    if (column := design.additions.get("event")) is None:
        return {"event": np.ones(len(design.index))} if family == "weibull" else {}
    if family != "weibull":
        raise ValueError(f'Surv() does not suit the {family} family. Pass family="weibull".')
    source = design.formula.additions["event"].source
    return {"event": read_events(column.set_axis(design.index), source)}


def _source(given: Any) -> str | float | bool:
    """Where new rows get their offset or trials: a column's name, a number, or if they need any."""
    if isinstance(given, numbers.Real):
        return float(given)
    return given if isinstance(given, str) else given is not None


def _check_slab(slab: Any, scale: Any, priors: Mapping[str, Any]) -> bool:
    """Whether it is the ANOVA's."""
    if not isinstance(slab, str):
        if slab is not None and scale is not None:
            raise ValueError(
                "`scale` is the width of the default prior, which `slab` replaces. Give only one."
            )
        return False
    if slab != "anova":
        raise ValueError(f'`slab` must be "anova" or made with .dist(), not {slab!r}.')
    if "sd" in priors:
        raise ValueError(
            'slab="anova" sets the prior of the random effects. Change it with '
            'scale={"random": r}, and not in `priors`.'
        )
    return True


def _check_priors(priors: Mapping[str, Any], known: list[str]) -> None:
    if unknown := [name for name in priors if name not in known]:
        raise ValueError(
            f"`priors` names {listing(unknown)}, and this family has only {listing(known)}."
        )
    for name, prior in priors.items():
        if not is_distribution(prior):
            raise TypeError(
                f"`priors[{name!r}]` must be made with .dist(), such as pm.Normal.dist(0, 1)."
            )


def _read_trials(design: Design, family: str, response: Response) -> dict[str, Any]:
    if "trials" in design.extras and design.trials is not None:
        raise ValueError("The formula gives the number of trials, and so does `trials`. Keep one.")
    column = design.extras.get("trials", design.trials)
    if column is None and family == "binomial":
        raise ValueError(
            'family="binomial" needs the number of trials: pass `trials`, or write the response '
            "as cbind(successes, failures) or successes | trials(n). For single trials use "
            'family="bernoulli".'
        )
    if column is None:
        return {}
    if family != "binomial":
        raise ValueError(
            f'The {family} family takes no trials. Pass family="binomial", or give the response '
            "alone and leave `trials` out."
        )
    return {"trials": read_trials(column.set_axis(design.index), response.values)}
