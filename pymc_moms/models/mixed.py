"""Generalized linear mixed models from a formula, with selection over the fixed terms."""

import numbers
from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd
import pymc as pm
from pymc.distributions.shape_utils import change_dist_size

from pymc_moms._checks import check_positive, listing
from pymc_moms._record import encode
from pymc_moms.models.families import FAMILIES, family_name
from pymc_moms.models.random_effects import add_random_term
from pymc_moms.models.responses import Response, read_trials
from pymc_moms.priors.design import standardize
from pymc_moms.priors.g_prior import JZS, GPrior
from pymc_moms.priors.spike_slab import SpikeSlab
from pymc_moms.priors.symbolic import is_distribution
from pymc_moms.tables.columns import read_numbers
from pymc_moms.tables.formula import Design


def regression(
    formula: str,
    data: Any,
    family: str = "gaussian",
    *,
    inclusion: Any = 0.5,
    slab: Any = None,
    scale: float | None = None,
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
    data : table
    family : str
        ``"gaussian"``, ``"student-t"``, ``"bernoulli"``, ``"binomial"``, ``"poisson"``,
        ``"negative-binomial"`` or ``"ordinal"``.
    inclusion, always, never, requires, max_size
        The prior over terms, as for `SpikeSlab`.
    slab : distribution, optional
        An independent slab for each column as it stands, in place of the default g-prior.
    scale : float, optional
        The width of the default prior, for a predictor with SD 1. It is 1 unless given.
    heredity : bool
        Whether an interaction needs its lower-order terms.
    offset, trials : column, or its name in the data
        Added to the predictor; and the binomial's number of trials, which may be one number.
    priors : dict, optional
        A ``.dist()`` in place of the default for ``"intercept"`` (at the predictors' means),
        ``"sigma"``, ``"nu"``, ``"alpha"``, ``"cutpoints"`` or ``"sd"`` (of random effects).
    missing : {"raise", "drop"}
        Whether rows with missing values are refused or left out.

    Examples
    --------
    >>> X, y = moms.datasets.diabetes()
    >>> data = X.assign(high=y > 200)
    >>> model = moms.models.regression("high ~ BMI * BP + AGE", data, family="bernoulli")
    """
    family = family_name(family)
    kind, priors = FAMILIES[family], dict(priors or {})
    if slab is not None and scale is not None:
        raise ValueError(
            "`scale` is the width of the default prior, which `slab` replaces. Give only one."
        )
    _check_priors(priors, [*kind.parameters, "sd"])
    columns = {"offset": offset, "trials": None if isinstance(trials, numbers.Real) else trials}
    design = Design(
        formula, data, missing=missing, heredity=heredity, centre=slab is None, extras=columns
    )
    response = kind.read(design.response, family)
    given = _read_trials(design, trials, family, response)
    shift = 0.0 if design.offset is None else design.offset
    shift = shift + read_numbers(design.extras["offset"]) if offset is not None else shift
    centre = standardize([design.matrix], design.labels).centre

    level, unit = 0.0, 1.0
    if kind.link == "identity":
        level, unit = np.mean(response.values - shift), np.std(response.values - shift)
    elif kind.link == "log":
        level = np.log(response.values.mean() / np.mean(np.exp(shift)))

    coords = {"term": design.labels} | (
        {"response_level": response.levels} if response.levels else {}
    )
    with pm.Model(coords=coords) as model:
        given |= {
            name: _add_parameter(name, priors.get(name), kind.link, level, unit, response)
            for name in kind.parameters
        }
        space: dict[str, Any] = {
            "groups": design.groups,
            "requires": design.links(requires),
            "always": design.find(always),
            "never": design.find(never),
            "max_size": max_size,
            "dims": "term",
        }
        width = check_positive("scale", 1.0 if scale is None else scale)
        if slab is not None:
            beta = SpikeSlab("beta", slab, inclusion, **space)
        elif "sigma" in given:
            beta = JZS("beta", design.matrix, given["sigma"], inclusion, scale=width, **space)
        else:
            beta = GPrior(
                "beta", design.matrix, 1.0, len(design.matrix) * width**2, inclusion, **space
            )

        # On centred predictors, the intercept's prior means the same in every model and coding.
        predictor = (design.matrix - centre) @ beta + shift
        if "intercept" in given:
            predictor += given["intercept"]
            pm.Deterministic("intercept", given["intercept"] - centre @ beta)
        else:
            pm.Deterministic("cutpoints", given["cutpoints"] + centre @ beta, dims="cutpoint")
        for term in design.random:
            sd_prior = priors.get("sd", pm.HalfCauchy.dist(2.5 * unit))
            predictor += add_random_term(term, sd_prior, unit, response.values.astype(float))
        kind.observe("y", predictor, given, observed=response.values)

        described, table = design.to_record()
        sources = {
            name: value if isinstance(value, str | numbers.Real) else value is not None
            for name, value in (("offset", offset), ("trials", trials))
        }
        if design.trials is not None:
            sources["trials"] = design.trials.name
        pm.Data("regression_table", table)
        pm.Data(
            "regression_record",
            encode({"design": described, "family": family, "levels": response.levels, **sources}),
        )
        if response.levels:
            pm.Data("response_code", np.arange(len(response.levels)), dims="response_level")
    return model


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


def _read_trials(design: Design, trials: Any, family: str, response: Response) -> dict[str, Any]:
    column = design.extras.get("trials", design.trials)
    if isinstance(trials, numbers.Real):
        column = pd.Series(trials, index=design.response.index, name="trials")
    if (column is None) == (family == "binomial"):
        raise ValueError(
            'family="binomial", and no other, needs the number of trials: pass `trials`, '
            "or write the "
            'response as p(successes, trials). For single trials use family="bernoulli".'
        )
    return {} if column is None else {"trials": read_trials(column, response.values)}


def _add_parameter(
    name: str, prior: Any, link: str, level: float, unit: float, response: Response
) -> Any:
    model = pm.modelcontext(None)
    if name == "cutpoints":
        assert response.levels is not None
        count = len(response.levels) - 1
        model.add_coord(
            "cutpoint", [f"{a}|{b}" for a, b in zip(response.levels, response.levels[1:])]
        )
        ladder, ordered = np.linspace(-1, 1, count + 2)[1:-1], pm.distributions.transforms.ordered
        start = None if prior is None else ladder
        prior = pm.Normal.dist(ladder, 2.5) if prior is None else change_dist_size(prior, (count,))
        return model.register_rv(
            prior, "cutpoints_centred", dims="cutpoint", transform=ordered, initval=start
        )
    if prior is not None:
        return model.register_rv(
            change_dist_size(prior, ()), "intercept_centred" if name == "intercept" else name
        )
    if name == "intercept" and link == "identity":
        return level + unit * pm.Normal("intercept_standardized", 0, 10)
    if name == "intercept":
        return pm.Normal("intercept_centred", level, 2.5)
    if name == "sigma":
        return pm.Deterministic("sigma", pm.math.exp(pm.Normal("log_sigma", np.log(unit), 5)))
    return pm.Gamma("nu", 2, 0.1) if name == "nu" else pm.InverseGamma("alpha", 0.4, 0.3)
