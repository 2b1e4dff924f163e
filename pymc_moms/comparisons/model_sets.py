"""Bayes factors between models, and between sets of them."""

from typing import Any

import numpy as np
import pandas as pd
from scipy.special import expit

from pymc_moms.common.checks import check_choice, listing
from pymc_moms.comparisons.odds import compare, describe, holds
from pymc_moms.evidence.events import Event
from pymc_moms.fit.groups import Fit
from pymc_moms.results.posterior import Posterior
from pymc_moms.results.tables.models import linear_evidence


def bayes_factor(fit: Fit, model: Any, against: Any = (), var_names: Any = None) -> pd.Series:
    """The Bayes factor of one model against another, each given as a list of its terms.

    Terms that are always in need not be listed. It is exact for any linear fit. Otherwise it comes
    from the chains' visits, and where those are too few from the estimator that `sample` or
    `compute_bayes_factors` left with the fit. That takes a moment, and the fit keeps the answer.

    Name a subspace as `summary` does, on both sides: ``["b", "sign[positive]"]`` against
    ``["b", "sign[zero]"]``. A `Subspaces` element that neither side names is averaged over.

    Returns
    -------
    Series
        ``bf``, ``log_bf``, ``log_bf_mcse`` and a ``note``.

    Examples
    --------
    >>> fit = moms.linear.enumerate_models(*moms.datasets.diabetes())
    >>> core = ["SEX", "BMI", "BP", "S5"]
    >>> print(round(moms.bayes_factor(fit, [*core, "S1", "S2"], [*core, "S3"])["bf"], 2))
    1.26
    """
    posterior = Posterior(fit, var_names, subspaces=True)
    posterior.require_joint_prior()
    models, terms = np.zeros((2, len(posterior.terms)), bool), int(posterior.edges[-1])
    models[:, :terms] = [always for each in posterior.variables for always in each.space.always]
    for row, (argument, names) in zip(models, (("model", model), ("against", against))):
        row[posterior.find(argument, names)] = True
        if posterior.log_prior(row) == -np.inf:
            raise ValueError(
                f"`{argument}`, {posterior.name(row)}, has prior probability 0: it breaks "
                "a restriction."
            )
    _check_subspaces(posterior, models)
    if (linear := linear_evidence(posterior, models)) is not None:
        return pd.Series(describe(linear[0][0] - linear[0][1], 0.0))
    if (models[0] == models[1]).all():
        return pd.Series(describe(0.0, 0.0))
    one, other = ({t: on for t, on in enumerate(row.tolist()) if on or t < terms} for row in models)
    return pd.Series(compare(posterior, one, other, -np.diff(posterior.log_prior(models))[0]))


def _check_subspaces(posterior: Posterior, models: np.ndarray) -> None:
    """Of each element, both models name one subspace, or neither names any."""
    for columns in posterior.elements:
        counts = models[:, columns].sum(axis=1)
        if counts.max() > 1 or counts.min() < counts.max():
            raise ValueError(
                f"Of the subspaces {listing(posterior.terms[t] for t in columns)}, `model` names "
                f"{counts[0]} and `against` {counts[1]}. Name one in each, or none in either to "
                "average over them."
            )


def inclusion_bayes_factor(
    fit: Fit, terms: Any, *, which: str = "any", var_names: Any = None
) -> pd.Series:
    """The evidence for any of some terms against none, or for all of them against not all.

    Sets of models that the chains seldom visited are estimated as for `bayes_factor`.

    Returns
    -------
    Series
        ``prior``, ``pip``, ``bf``, ``mcse``, ``note``, ``log_bf`` and ``log_bf_mcse``, as in
        `summary`.

    Examples
    --------
    >>> fit = moms.linear.enumerate_models(*moms.datasets.diabetes())
    >>> print(moms.inclusion_bayes_factor(fit, ["S1", "S2", "S3", "S4"])["prior"].round(4))
    0.9375
    """
    check_choice("which", which, ("any", "all"))
    posterior = Posterior(fit, var_names)
    chosen = posterior.find("terms", terms)
    if not chosen:
        raise ValueError("`terms` is empty. Name at least one term.")
    names = ["prior", "pip", "bf", "mcse", "note", "log_bf", "log_bf_mcse"]
    if len(chosen) == 1:
        return posterior.table.iloc[chosen[0]][names].rename(None)
    event: Event = dict.fromkeys(chosen, which == "all")
    sign = 1 if which == "all" else -1
    log_prior = min(posterior.log_prior_of(event), 0.0)
    with np.errstate(divide="ignore"):
        log_prior_odds = sign * (log_prior - np.log(-np.expm1(log_prior)))
    row = {"prior": expit(log_prior_odds)}
    if np.isinf(log_prior_odds):
        note = f"always {'in' if log_prior_odds > 0 else 'out'}, by the prior"
        return pd.Series(row | {"pip": row["prior"], "mcse": 0.0, "note": note}, names)
    one, other = (event, None) if which == "all" else (None, event)
    row |= compare(posterior, one, other, log_prior_odds)
    if np.isnan(row["log_bf_mcse"]):
        counted = posterior.chance((holds(posterior, event) == (which == "all"))[:, None])
        return pd.Series(row | counted.iloc[0][["pip", "mcse"]].to_dict(), names)
    pip, out = expit(np.array([1, -1]) * (row["log_bf"] + log_prior_odds))
    return pd.Series(row | {"pip": pip, "mcse": pip * out * row["log_bf_mcse"]}, names)


def matched_models(fit: Fit, var_names: Any = None) -> pd.DataFrame:
    """Inclusion Bayes factors across matched models, as JASP reports them.

    A term's models are compared only with the same models without it. That leaves out models with
    an interaction that contains the term, and models that lack its parents. Without `requires` or
    heredity, the result is the Bayes factor of `summary`. Sets of models that the chains seldom
    visited are estimated as for `bayes_factor`.

    Returns
    -------
    DataFrame
        For each term, the prior and posterior probability of the matched models with it and
        without it, and then ``bf``, ``log_bf_mcse``, a ``note`` and ``log_bf``.

    Examples
    --------
    >>> X, y = moms.datasets.diabetes()
    >>> fit = moms.linear.enumerate_models("y ~ BMI * BP", X.assign(y=y))
    >>> moms.matched_models(fit)["prior_in"].round(2).tolist()
    [0.4, 0.4, 0.2]
    """
    posterior = Posterior(fit, var_names)
    own, shown = posterior.table, ["bf", "log_bf_mcse", "note", "log_bf"]
    shares = {"prior_in": own["prior"], "prior_out": 1 - own["prior"]}
    shares |= {"posterior_in": own["pip"], "posterior_out": own["out"]}
    table = pd.DataFrame(shares | {name: own[name] for name in shown})
    for t, sides in posterior.matched_events().items():
        priors = [posterior.log_prior_of(side) for side in sides]
        compared = compare(posterior, sides[0], sides[1], priors[0] - priors[1])
        found = np.array([posterior.weights @ holds(posterior, side) for side in sides])
        if not np.isnan(compared["log_bf_mcse"]):
            log_odds = compared["log_bf"] + priors[0] - priors[1]
            found = found.sum() * expit([log_odds, -log_odds])
        table.iloc[t] = [*np.exp(priors), *found, *(compared[name] for name in shown)]
    return table
