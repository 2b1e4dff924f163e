"""Bayes factors between models, and between sets of them."""

from typing import Any

import numpy as np
import pandas as pd

from pymc_moms._checks import check_choice
from pymc_moms._compat import Fit
from pymc_moms.results import inclusion
from pymc_moms.results.models import linear_evidence
from pymc_moms.results.posterior import Posterior


def _compare(
    posterior: Posterior, one: np.ndarray, other: np.ndarray, log_prior_odds: float
) -> dict[str, Any]:
    """The Bayes factor between two disjoint events."""
    table = posterior.chance(np.column_stack([one, other]))
    shares = table["pip"].to_numpy()
    if not shares.any():
        return {
            "bf": np.nan,
            "log_bf": np.nan,
            "log_bf_mcse": np.nan,
            "note": "neither side was visited",
        }
    log_bf = -np.diff(np.log(np.where(shares > 0, shares, table["least"])))[0] - log_prior_odds
    error, note = (
        np.nan,
        f"one side was never visited: bf is {'a lower' if shares[0] else 'an upper'} bound",
    )
    if shares.all():
        # The two shares are taken to be as opposed as disjoint events can be.
        relative = table["mcse"].to_numpy() / shares
        error = np.sqrt(
            relative @ relative
            + 2 * relative.prod() * np.sqrt(shares.prod() / max((1 - shares).prod(), shares.prod()))
        )
        note = "bf is rough" if error > 0.3 else ""
    return {"bf": np.exp(min(log_bf, 700)), "log_bf": log_bf, "log_bf_mcse": error, "note": note}


def bayes_factor(fit: Fit, model: Any, against: Any = (), var_names: Any = None) -> pd.Series:
    """The Bayes factor of one model against another, each given as a list of its terms.

    Terms that are always in need not be listed. It is exact for any linear fit, and otherwise
    comes from how often the chains visited each model.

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
    posterior = Posterior(fit, var_names)
    posterior.require_joint_prior()
    models = np.tile(np.concatenate([each.space.always for each in posterior.variables]), (2, 1))
    for row, (argument, names) in zip(models, (("model", model), ("against", against))):
        row[posterior.find(argument, names)] = True
        if posterior.log_prior(row) == -np.inf:
            raise ValueError(
                f"`{argument}`, {posterior.name(row)}, has prior probability 0: it breaks "
                "a restriction."
            )
    if (linear := linear_evidence(posterior, models)) is not None:
        log_bf = linear[0][0] - linear[0][1]
        return pd.Series(
            {
                "bf": np.exp(min(log_bf, 700)),
                "log_bf": log_bf,
                "log_bf_mcse": 0.0,
                "note": "bf is a lower bound" * bool(log_bf > 700),
            }
        )
    visits = [(posterior.included == row).all(axis=1) for row in models]
    return pd.Series(_compare(posterior, *visits, -np.diff(posterior.log_prior(models))[0]))  # type: ignore[call-arg]


def inclusion_bayes_factor(
    fit: Fit, terms: Any, *, which: str = "any", var_names: Any = None
) -> pd.Series:
    """The evidence for any of some terms against none, or for all of them against not all.

    Returns
    -------
    Series
        ``prior``, ``pip``, ``bf``, ``mcse`` and ``note``, as in `summary`.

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
    table = posterior.table.iloc[chosen]
    if len(chosen) > 1:
        log_prior = posterior.log_prior_of(dict.fromkeys(chosen, which == "all"))
        event = getattr(posterior.included[:, chosen], which)(axis=1, keepdims=True)
        prior = np.exp(log_prior) if which == "all" else -np.expm1(log_prior)
        table = inclusion.with_bayes_factors(posterior.chance(event), np.array([prior]))
    return table.iloc[0][["prior", "pip", "bf", "mcse", "note"]].rename(None)


def matched_models(fit: Fit, var_names: Any = None) -> pd.DataFrame:
    """Inclusion Bayes factors across matched models, as JASP reports them.

    A term's models are compared only with the same models without it. That leaves out models with
    an interaction that contains the term, and models that lack its parents. Without `requires` or
    heredity, the result is the Bayes factor of `summary`.

    Returns
    -------
    DataFrame
        For each term, the prior and posterior probability of the matched models with it and
        without it, and then ``bf``, ``log_bf_mcse`` and a ``note``.

    Examples
    --------
    >>> X, y = moms.datasets.diabetes()
    >>> fit = moms.linear.enumerate_models("y ~ BMI * BP", X.assign(y=y))
    >>> moms.matched_models(fit)["prior_in"].round(2).tolist()
    [0.4, 0.4, 0.2]
    """
    posterior, rows = Posterior(fit, var_names), []
    for each, edge in zip(posterior.variables, posterior.edges):
        for t, (parents, children) in enumerate(zip(each.space.parents, each.space.children)):
            own = posterior.table.iloc[edge + t]
            row = {
                "prior_in": own["prior"],
                "prior_out": 1 - own["prior"],
                "posterior_in": own["pip"],
                "posterior_out": own["out"],
            }
            row |= {
                "bf": own["bf"],
                "log_bf_mcse": own["mcse"] / max(own["pip"] * own["out"], own["least"]),
                "note": own["note"],
            }
            if (parents or children) and 0 < own["prior"] < 1:
                context = {edge + p: True for p in parents} | {edge + c: False for c in children}
                matched = (posterior.included[:, list(context)] == list(context.values())).all(
                    axis=1
                )
                sides = [
                    matched & (posterior.included[:, edge + t] == inside)
                    for inside in (True, False)
                ]
                priors = [
                    posterior.log_prior_of(context | {edge + t: inside}) for inside in (True, False)
                ]
                row |= dict(
                    zip(row, [*np.exp(priors), *(posterior.weights @ side for side in sides)])
                )
                compared = _compare(posterior, sides[0], sides[1], priors[0] - priors[1])
                row |= {name: compared[name] for name in ("bf", "log_bf_mcse", "note")}
            rows.append(row)
    return pd.DataFrame(rows, posterior.terms)
