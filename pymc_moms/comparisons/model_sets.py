"""Bayes factors between models, and between sets of them, from the best source that a fit has."""

from collections.abc import Sequence
from typing import Any

import numpy as np
import pandas as pd
from scipy.special import expit

from pymc_moms.common.checks import check_choice, listing
from pymc_moms.evidence import counts, scheduler, store
from pymc_moms.evidence.estimator import ROUGH_ERROR
from pymc_moms.evidence.question import Event, Question, holds
from pymc_moms.fit.groups import Fit
from pymc_moms.results import inclusion
from pymc_moms.results.posterior import ModelPosterior
from pymc_moms.results.tables.models import linear_evidence

GOOD_COUNT = 0.05
"""Visits that give log odds with this error need no more work."""

Names = str | Sequence[str]


def bayes_factor(
    fit: Fit, model: Names, against: Names = (), var_names: Names | None = None
) -> pd.Series:
    """The Bayes factor of one model against another, each given as a list of its terms.

    Terms that are always in need not be listed. It is exact for any linear fit. Otherwise it comes
    from the chains' visits, and where those are too few from the estimator that `sample` or
    `compute_bayes_factors` left with the fit. That takes a moment, and the fit keeps the answer.

    Name a subspace as `summary` does, on both sides: ``["b", "sign[positive]"]`` against
    ``["b", "sign[zero]"]``. A `Subspaces` element that neither side names is averaged over.

    Parameters
    ----------
    fit : InferenceData or DataTree
        From any sampler or enumeration, also after saving.
    model : str or list of str
        The terms of the model in the numerator, named as in `summary`.
    against : str or list of str
        The terms of the model in the denominator; none by default.
    var_names : str or list of str, optional
        The selectable variables to consider; all by default. Any others are averaged over.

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
    posterior = ModelPosterior(fit, var_names, subspaces=True)
    posterior.require_joint_prior()
    models, terms = np.zeros((2, len(posterior.terms)), bool), posterior.selection_terms
    models[:, :terms] = [always for each in posterior.selections for always in each.space.always]
    for row, (argument, names) in zip(models, (("model", model), ("against", against))):
        row[posterior.find(argument, names)] = True
        if posterior.log_prior(row) == -np.inf:
            raise ValueError(
                f"`{argument}`, {posterior.label(row)}, has prior probability 0: it breaks "
                "a restriction."
            )
    for columns in posterior.subspace_elements:
        named = models[:, columns].sum(axis=1)
        if named.max() > 1 or named.min() < named.max():
            raise ValueError(
                f"Of the subspaces {listing(posterior.terms[t] for t in columns)}, `model` names "
                f"{named[0]} and `against` {named[1]}. Name one in each, or none in either to "
                "average over them."
            )
    if (linear := linear_evidence(posterior, models)) is not None:
        return pd.Series(_row(linear[0][0] - linear[0][1], 0.0))
    if (models[0] == models[1]).all():
        return pd.Series(_row(0.0, 0.0))
    one, other = ({t: on for t, on in enumerate(row.tolist()) if on or t < terms} for row in models)
    log_prior_odds = -np.diff(posterior.log_prior(models))[0]
    return pd.Series(_compare(posterior, Question(one, other), log_prior_odds))


def inclusion_bayes_factor(
    fit: Fit, terms: Names, *, which: str = "any", var_names: Names | None = None
) -> pd.Series:
    """The evidence for any of some terms against none, or for all of them against not all.

    Sets of models that the chains seldom visited are estimated as for `bayes_factor`.

    Parameters
    ----------
    fit : InferenceData or DataTree
        From any sampler or enumeration, also after saving.
    terms : str or list of str
        The terms to test together, named as in `summary`.
    which : {"any", "all"}
        Whether the hypothesis is that at least one of them is in, or that all are.
    var_names : str or list of str, optional
        The selectable variables to consider; all by default. Any others are averaged over.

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
    posterior = ModelPosterior(fit, var_names)
    chosen = posterior.find("terms", terms)
    if not chosen:
        raise ValueError("`terms` is empty. Name at least one term.")
    names = ["prior", "pip", "bf", "mcse", "note", "log_bf", "log_bf_mcse"]
    if len(chosen) == 1:
        return posterior.table.iloc[chosen[0]][names].rename(None)
    event: Event = dict.fromkeys(chosen, which == "all")
    sign = 1 if which == "all" else -1  # "Any" is the complement of the event that all are out.
    log_prior = min(posterior.log_prior_of(event), 0.0)
    with np.errstate(divide="ignore"):
        log_prior_odds = sign * (log_prior - np.log(-np.expm1(log_prior)))
    row = {"prior": expit(log_prior_odds)}
    if np.isinf(log_prior_odds):
        note = f"always {'in' if log_prior_odds > 0 else 'out'}, by the prior"
        return pd.Series(row | {"pip": row["prior"], "mcse": 0.0, "note": note}, names)
    row |= _compare(posterior, Question(event), log_prior_odds, sign)
    if np.isnan(row["log_bf_mcse"]):
        is_true = holds(posterior.included, event) == (which == "all")
        counted = posterior.probability_of(is_true[:, None])
        return pd.Series(row | counted.iloc[0][["pip", "mcse"]].to_dict(), names)
    pip, out = expit(np.array([1, -1]) * (row["log_bf"] + log_prior_odds))
    return pd.Series(row | {"pip": pip, "mcse": pip * out * row["log_bf_mcse"]}, names)


def matched_models(fit: Fit, var_names: Names | None = None) -> pd.DataFrame:
    """Inclusion Bayes factors across matched models, as JASP reports them.

    A term's models are compared only with the same models without it. That leaves out models with
    an interaction that contains the term, and models that lack its parents. Without `requires` or
    heredity, the result is the Bayes factor of `summary`. Sets of models that the chains seldom
    visited are estimated as for `bayes_factor`.

    Parameters
    ----------
    fit : InferenceData or DataTree
        From any sampler or enumeration, also after saving.
    var_names : str or list of str, optional
        The selectable variables to consider; all by default. Any others are averaged over.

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
    posterior = ModelPosterior(fit, var_names)
    own, shown = posterior.table, ["bf", "log_bf_mcse", "note", "log_bf"]
    shares = {"prior_in": own["prior"], "prior_out": 1 - own["prior"]}
    shares |= {"posterior_in": own["pip"], "posterior_out": own["out"]}
    table = pd.DataFrame(shares | {name: own[name] for name in shown})
    for t, sides in posterior.matched_events().items():
        priors = [posterior.log_prior_of(side) for side in sides]
        compared = _compare(posterior, Question(*sides), priors[0] - priors[1])
        mass = np.array([posterior.weights @ holds(posterior.included, side) for side in sides])
        if not np.isnan(compared["log_bf_mcse"]):
            log_odds = compared["log_bf"] + priors[0] - priors[1]
            mass = mass.sum() * expit([log_odds, -log_odds])
        table.iloc[t] = [*np.exp(priors), *mass, *(compared[name] for name in shown)]
    return table


def _row(log_bf: float, error: float, note: str = "") -> dict[str, Any]:
    """A Bayes factor as the results show it, with a note if it is rough or beyond a float."""
    if not note and abs(log_bf) > inclusion.LARGEST_LOG:
        note = f"bf is {'a lower' if log_bf > 0 else 'an upper'} bound"
    elif not note and error > ROUGH_ERROR:
        note = "bf is rough"
    bf = inclusion.as_bayes_factor(log_bf)
    return {"bf": bf, "log_bf": log_bf, "log_bf_mcse": error, "note": note}


def _compare(
    posterior: ModelPosterior, question: Question, log_prior_odds: float, sign: int = 1
) -> dict[str, Any]:
    """The `_row` for a question about the columns of `posterior`. A `sign` of −1 inverts it."""
    log_odds, error, note = np.nan, np.nan, "one side is ruled out by the prior"
    if np.isfinite(log_prior_odds):
        log_odds, error, note = _posterior_odds(posterior, question, sign)
    if flag := posterior.flags[[*question.event, *(question.against or {})]].max(initial=0):
        error, note = np.nan, inclusion.FLAG_NOTES[flag]
    return _row(log_odds - log_prior_odds, error, note)


def _posterior_odds(
    posterior: ModelPosterior, question: Question, sign: int
) -> tuple[float, float, str]:
    """The log odds, their error and a note: by enumeration, by counting, or else by estimation."""
    models, (event, against) = posterior.included, question
    inside = holds(models, event)
    sides = [inside, ~inside if against is None else holds(models, against)][::sign]
    if posterior.complete:
        return *counts.odds_among(posterior.stored, posterior.log_prior(models), *sides), ""
    log_odds, error, note = _count(posterior, sides)
    if error <= GOOD_COUNT:
        return log_odds, error, ""
    estimate, its_error = _estimate(posterior, question)
    if its_error < np.inf and not error < min(its_error, ROUGH_ERROR):
        return sign * estimate, its_error, ""
    cure = inclusion.REFUSED if its_error == np.inf else inclusion.POINTER
    if cure == inclusion.POINTER and any(v.record.method for v in posterior.selections):
        cure = "; fit it again, and ask before you save it"  # Such a fit has no PyMC model.
    return log_odds, error, note and note + cure


def _count(posterior: ModelPosterior, sides: list[np.ndarray]) -> tuple[float, float, str]:
    """The log odds that the visits give, their error, and what is wrong with them."""
    table = posterior.probability_of(np.column_stack(sides))
    shares = table["pip"].to_numpy()
    if not shares.any():
        return np.nan, np.nan, "neither side was visited"
    log_odds = -np.diff(np.log(np.where(shares > 0, shares, table["least"])))[0]
    if np.isnan(log_odds):
        return np.nan, np.nan, inclusion.STUCK
    if not shares.all():
        kind = "a lower" if shares[0] else "an upper"
        return log_odds, np.nan, f"one side was never visited: bf is {kind} bound"
    # The two shares are taken to be as opposed as disjoint events can be.
    relative = table["mcse"].to_numpy() / shares
    opposed = np.sqrt(shares.prod() / max((1 - shares).prod(), shares.prod()))
    error = np.sqrt(relative @ relative + 2 * relative.prod() * opposed)
    return log_odds, error, "bf is rough" if error > ROUGH_ERROR else ""


def _estimate(posterior: ModelPosterior, question: Question) -> tuple[float, float]:
    """Log odds and their error that the fit keeps, or that its estimator can find; else NaN."""
    fit, against = posterior.fit, question.against or {}
    of_fit = Question(posterior.as_choices(question.event), posterior.as_choices(against) or None)
    if known := store.read_answer(fit, of_fit):
        return known[0], known[1]
    if (estimator := store.attached_estimator(fit)) is None:
        if not posterior.is_linear:
            return _between_subspaces(posterior, [*question.event, *against])
        from pymc_moms.linear.rare.estimator import LinearEstimator  # This loads numba.

        estimator = LinearEstimator(posterior.selections[0], np.random.default_rng(0))
    if (log_odds := scheduler.answer(estimator, of_fit)).trusted:
        store.write_answer(fit, of_fit, log_odds)
    store.attach_estimator(fit, estimator)
    return log_odds.value, log_odds.error


def _between_subspaces(posterior: ModelPosterior, columns: list[int]) -> tuple[float, float]:
    """If the columns are two subspaces of one element: their log odds by the rows of `summary`."""
    elements = posterior.subspace_elements
    if len(columns) != 2 or not any(set(columns) <= set(each) for each in elements):
        return np.nan, np.nan
    rows = posterior.table.iloc[columns]
    if not (rows["averaged"].all() and (rows["pip"] > 0).all()):
        return np.nan, np.nan
    # The errors are added, as they must be where there are just these two.
    return -np.diff(np.log(rows["pip"]))[0], float(rows["out"] @ rows["log_bf_mcse"])
