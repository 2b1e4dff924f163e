"""Generalized linear mixed models from a formula, with selection over their terms."""

import numbers
from collections.abc import Mapping
from typing import Any

import numpy as np
import pymc as pm

from pymc_moms.common.checks import check_choice, check_positive, listing
from pymc_moms.data.columns import read_numbers
from pymc_moms.data.frames import as_frame
from pymc_moms.fit.record import ModelDescription, RegressionRecord, Unselected
from pymc_moms.formula.design import Design
from pymc_moms.formula.factorial import read_factorial, with_booleans
from pymc_moms.models import anova_slab, curves, effect_sds, imputed_terms, selected_groups
from pymc_moms.models.base_family import Family, add_parameter
from pymc_moms.models.families import families_taking, find_family
from pymc_moms.models.imputation import add_imputation
from pymc_moms.models.meta_regression import with_known_errors
from pymc_moms.models.random_effects import describe_random_term
from pymc_moms.models.responses import Response
from pymc_moms.priors.graphs import declare_unimodal, is_distribution
from pymc_moms.space.design_matrix import standardize

_UNSUITED = {
    "trials": "The {} family takes no trials. Pass {}, or give the response alone and leave "
    "`trials` out.",
    "start": "A start time does not suit the {} family. Pass {}.",
    "strata": "strata() does not suit the {} family. Pass {}.",
    "event": "Surv() does not suit the {} family. Pass {}.",
}
"""The columns that may come with a response, and the error for a family that does not take one."""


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
    select_groups: bool = False,
    offset: Any = None,
    trials: Any = None,
    weights: Any = None,
    se: Any = None,
    heterogeneity: bool = True,
    priors: Mapping[str, Any] | None = None,
    missing: str = "raise",
) -> pm.Model:
    """Build a generalized linear mixed model in which each term may be in or out.

    Sample it with `pymc_moms.sample`. The manual's page on regression lists the default priors.

    Parameters
    ----------
    formula : str
        Such as ``"y ~ a * b + offset(log(t)) + (1 + a | subject)"``. It means what it does in R
        and lme4. A factor is one term, which enters with all its columns. ``s(x)`` gives two:
        the line ``x``, and the penalized curve ``s(x)`` that departs from it.
    data : DataFrame, dict of columns or other table
        The variables that the formula names, with a row for each observation.
    family : str, default "gaussian"
        ``"gaussian"``, ``"student-t"``, ``"bernoulli"``, ``"binomial"``, ``"poisson"``,
        ``"negative-binomial"``, ``"zero-inflated-poisson"``,
        ``"zero-inflated-negative-binomial"``, ``"ordinal"``, ``"categorical"`` or ``"gamma"``.
        ``"weibull"``, ``"lognormal"`` and ``"cox"`` take a response ``Surv(time, event)``, and the
        last also ``Surv(start, stop, event)`` and a term ``strata(g)``.
    link : str, optional
        ``"probit"`` in place of the logit, for the Bernoulli, binomial and ordinal families.
    inclusion : float, array, dict or BetaBinomial, default 0.5
        The prior probability that a term is in, before restrictions: one for all, or one for each.
    slab : distribution or "anova", optional
        The prior of the included coefficients, in place of the default g-prior. A ``.dist()``
        applies to each column independently, in the column's own units. ``"anova"`` puts the
        priors of `linear.anova` on the fixed and random terms; they treat a factor's levels alike.
    scale : float or dict, optional
        The width of the default prior, for a predictor with SD 1. It is 1 unless given. With
        ``slab="anova"`` it is the scale of the fixed effects, or a dict of scales whose keys are
        ``"fixed"`` (0.5), ``"random"`` (1), ``"covariates"`` (0.354) or the names of terms.
    factors : list of str, optional
        Numeric columns to read as factors.
    always : list of str, optional
        Terms that are in every model.
    never : list of str, optional
        Terms that are in no model.
    requires : dict, optional
        ``{term: [parents]}``: a term may be in only with its parents. This adds to `heredity`.
    max_size : int, optional
        The most fixed terms in a model, counting those that are always in.
    heredity : bool, default True
        Whether an interaction may be in only with its lower-order terms.
    select_groups : bool, default False
        Whether each random intercept and slope is a term too, such as ``"1 | g"`` and ``"x | g"``.
        A slope requires its intercept. Otherwise random effects are in every model.
    offset : array or str, optional
        A column that is added to the linear predictor, or its name in `data`.
    trials : int, array or str, optional
        The binomial family's number of trials: one number, a column, or its name in `data`.
    weights : float, array or str, optional
        The number of cases that each row stands for, or that column's name in `data`. A weight of
        2 is the row twice, also in the default priors. Weights need not be whole numbers.
    se : float, array or str, optional
        The known standard errors of a Gaussian response, or their name in `data`. This makes a
        meta-regression, whose formula may also be ``"y ~ 1"``.
    heterogeneity : bool, default True
        With `se`: whether the true effects vary about the regression, with the SD ``sigma``.
        False gives the fixed-effect model.
    priors : dict, optional
        A ``.dist()`` in place of the default for ``"intercept"`` (at the predictors' means),
        ``"sigma"``, ``"nu"``, ``"alpha"``, ``"psi"``, ``"shape"``, ``"cutpoints"``, ``"sd"``
        (of random effects) or ``"curve_sd"``.
    missing : {"raise", "drop", "impute"}, default "raise"
        Whether rows with missing values are refused or left out, or missing predictors are
        modelled jointly with the response, as missing at random. ``"impute"`` still leaves out
        the rows without a response, with a warning.

    Returns
    -------
    pymc.Model
        It has ``beta`` and ``intercept`` (or ``cutpoints``) in the predictors' units, the family's
        other parameters, and ``u_GROUP`` and ``u_GROUP_sd`` for each grouping. The missing values
        of an imputed column are ``COLUMN_imputed``. The selectable SDs are ``random_sd`` and
        ``curve_sd``, and ``curve(x)`` has the values of ``s(x)`` at its knots.

    Examples
    --------
    >>> X, y = moms.datasets.diabetes()
    >>> data = X.assign(high=y > 200)
    >>> model = moms.models.regression("high ~ BMI * BP + AGE", data, family="bernoulli")
    >>> model.coords["term"]
    ('BMI', 'BP', 'BMI:BP', 'AGE')
    """
    outcome, priors = find_family(family, link), dict(priors or {})
    outcome = with_known_errors(outcome, se is not None, heterogeneity)
    is_anova = _is_anova(slab, scale, priors)
    _check_priors(priors, [*outcome.parameters, "sd", "curve_sd"])
    check_choice("missing", missing, ("raise", "drop", "impute"))
    if is_anova:  # A gap hides the type of a column of truth values.
        typed = as_frame(data, "data").convert_dtypes() if missing == "impute" else data
        factors = with_booleans(factors, typed)
    design = Design(
        formula,
        data,
        missing="raise" if missing == "raise" else "drop",
        fill=missing == "impute",
        heredity=heredity,
        centre=slab is None,
        contrasts="orthonormal" if is_anova else "treatment",
        factors=factors,
        extras={"offset": offset, "trials": trials, "weights": weights, "se": se},
        additions=_UNSUITED,
        curves=True,
        select_groups=select_groups,
        counting=True,
        needs_terms=se is None or is_anova,
    )
    factorial = read_factorial(design, scale) if is_anova else None
    response = outcome.read(design.response.set_axis(design.index))
    _check_additions(outcome, design)
    additions = outcome.read_additions(design, response)
    additions |= {} if design.weights is None else {"weights": design.weights}
    offsets = 0.0 if design.offset is None else design.offset
    if offset is not None:
        offsets = offsets + read_numbers(design.extras["offset"])
    # Empty cells can make a contrast constant: the ANOVA's prior allows it, `standardize` does not.
    if not design.terms:
        means = np.zeros(0)
    elif is_anova:
        means = design.variables.mean(design.matrix)
    else:
        means = standardize([design.matrix], design.labels, design.variables.trials).centre
    level, spread = outcome.typical(response.values, offsets, additions)
    outcome.check_options(is_anova, has_offset=bool(np.ndim(offsets)))
    selected = selected_groups.random_requirements(design) if select_groups else {}
    spaces = effect_sds.divide_options(
        design, selected, inclusion, always, never, requires, max_size
    )
    space = spaces[effect_sds.FIXED]
    if len(spaces) == 1 and not design.terms and (always or never or requires):
        raise ValueError("The formula has no terms for `always`, `never` or `requires` to name.")

    with pm.Model(coords=outcome.coords(design.labels, response, slab is not None)) as model:
        parameters, described = _add_parameters(outcome, priors, level, spread, response)
        given = additions | parameters
        unit = outcome.effect_unit(given)
        if not design.terms:
            beta = np.zeros((0, *selected_groups.predictor_shape(outcome)))
        elif factorial is None:
            scale = check_positive("scale", 1.0 if scale is None else scale)
            beta = outcome.add_slopes(design, slab, scale, unit, dims="term", **space)
        else:
            beta = anova_slab.add_fixed_terms(factorial, design, unit, dims="term", **space)

        imputed, assumptions = add_imputation(design, offsets)
        effects = imputed_terms.fixed_effects(design, imputed, means, beta)
        random_terms = imputed_terms.random_terms(design, imputed)

        # On centred predictors, the intercept's prior means the same in every model and coding.
        predictor = outcome.with_location(effects + offsets, given)
        if outcome.location:
            uncentred = outcome.uncentre(given[outcome.location], means @ beta)
            pm.Deterministic(outcome.location, uncentred, dims=outcome.location_dim)
        random: list[Unselected] = []
        own_fields = {}
        if design.smooths:
            share, own_fields[effect_sds.CURVES] = curves.add_curves(
                design, outcome, priors, spread, spaces
            )
            predictor += share
        if select_groups:
            share, own_fields[effect_sds.RANDOM] = selected_groups.add_groups(
                design, random_terms, outcome, priors, spread, spaces, factorial, unit
            )
            predictor += share
        elif factorial is None:
            for term in random_terms:
                sd_prior = priors.get("sd", pm.HalfCauchy.dist(2.5 * spread))
                random.append(describe_random_term(term, sd_prior))
                if design.smooths and term.effects[1:]:
                    predictor += selected_groups.add_beside_curves(term, sd_prior, outcome)
                    continue
                predictor += outcome.add_random_term(term, sd_prior, spread, response.values)
        else:
            predictor += anova_slab.add_random_terms(factorial, design, random_terms, unit)
            random = [Unselected(**d) for d in factorial.describe_random(outcome.effect_unit_name)]
        outcome.likelihood("y", predictor, given, response.values)
        if outcome.log_concave:
            declare_unimodal(model["y"])

        description = ModelDescription(
            **outcome.describe(design, additions),
            formula=design.formula.text,
            rows=len(design.index),
            dropped=design.dropped,
            imputed=assumptions,
            case_weights=_source(weights) or None,  # type: ignore[arg-type]
            offset=_source(offset),
            random=random,
            priors=described,
        )
        effect_sds.describe(description, own_fields)
        kept = outcome.store(design, response.values, additions, offsets)
        _store_for_prediction(design, outcome, response.levels, offset, trials, **kept)
    return model


def _add_parameters(
    family: Family, priors: Mapping[str, Any], level: float, spread: float, response: Response
) -> tuple[dict[str, Any], list[Unselected]]:
    """Declare the family's parameters. Returns them by name, and their priors for `report`."""
    values, described = {}, []
    if name := family.location:
        values[name], words = family.add_location(priors.get(name), level, spread, response)
        described = [Unselected(f"the {name} at the predictors' means", words, f"{name}_centred")]
    for name, default in family.default_priors(spread).items():
        values[name], words = add_parameter(name, priors.get(name), default)
        described.append(Unselected(name, words, name))
    return values, described


def _store_for_prediction(
    design: Design, family: Family, levels: list[str], offset: Any, trials: Any, **kept: Any
) -> None:
    """Add what `predict` needs to the model's data, which sampling copies into the fit."""
    saved, table = design.to_record()
    pm.Data("regression_table", table)
    if design.variables.trials is not None:
        pm.Data("regression_trials", design.variables.trials)
    sources = _source(offset), _source(trials)
    record = RegressionRecord(saved, family.name, family.link, levels, *sources, **kept)
    pm.Data("regression_record", record.to_codes())
    if levels:
        pm.Data("response_code", np.arange(len(levels)), dims="response_level")


def _source(given: Any) -> str | float | bool:
    """Where new rows get their offset or trials: a column's name, a number, or if they need any."""
    if isinstance(given, numbers.Real):
        return float(given)
    return given if isinstance(given, str) else given is not None


def _is_anova(slab: Any, scale: Any, priors: Mapping[str, Any]) -> bool:
    """Check `slab` against `scale` and `priors`, and say whether it is ``"anova"``."""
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


def _check_additions(family: Family, design: Design) -> None:
    """Refuse a column beside the response that is given twice, or that the family does not take."""
    if "trials" in design.extras and design.trials is not None:
        raise ValueError("The formula gives the number of trials, and so does `trials`. Keep one.")
    for role, message in _UNSUITED.items():
        if role in design.additions | design.extras and role not in family.additions:
            others = " or ".join(f'family="{name}"' for name in families_taking(role))
            raise ValueError(message.format(family.name, others))
