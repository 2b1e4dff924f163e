"""Tables about whole models."""

from typing import Any

import numpy as np
import pandas as pd
from scipy.special import softmax

from pymc_moms.common.checks import check_count
from pymc_moms.fit.groups import Fit
from pymc_moms.numerics.qr import triangle
from pymc_moms.results.inclusion import as_bayes_factor
from pymc_moms.results.posterior import Posterior


def rank_models(posterior: Posterior, n: int) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """The most probable models, their probabilities, and the Monte Carlo errors of those."""
    n = check_count("n", n)
    if posterior.stored is not None:
        ranked = int(posterior.stored["ranked"])
        if n > ranked and not posterior.complete:
            raise ValueError(
                f"`n` is {n}, but the enumeration kept its best {ranked} models. Raise its `keep`."
            )
        return (
            posterior.included[:n],
            posterior.stored["probability"].values[:n],
            np.zeros(min(n, ranked)),
        )
    packed = np.ascontiguousarray(np.packbits(posterior.included, axis=1))
    keys = packed.view(f"V{packed.shape[1]}").ravel()
    _, first, which, counts = np.unique(
        keys, return_index=True, return_inverse=True, return_counts=True
    )
    best = np.argsort(-counts, kind="stable")[:n]
    table = posterior.chance(which[:, None] == best)
    return posterior.included[first[best]], table["pip"].to_numpy(), table["mcse"].to_numpy()


def top_models(fit: Fit, n: int = 10, var_names: Any = None) -> pd.DataFrame:
    """The `n` most probable models, best first.

    With `Subspaces`, a model is its terms and the subspace of each element, named as in `summary`:
    ``"b + sign[positive]"``. Its size counts the terms alone. `var_names` limits the table to some
    variables, and sums over the others.

    Returns
    -------
    DataFrame
        Each model's ``terms`` and ``size``, its ``prior`` and posterior ``probability``, the
        ``mcse`` of that, and its Bayes factor ``bf`` against the best model. A linear fit also
        has ``log_bf``, the exact log Bayes factor against the intercept alone, and ``r_squared``.

    Examples
    --------
    >>> fit = moms.linear.enumerate_models(*moms.datasets.diabetes())
    >>> moms.top_models(fit).loc[1, "terms"]
    'SEX + BMI + BP + S1 + S2 + S5'
    """
    posterior = Posterior(fit, var_names, subspaces=True)
    models, probability, mcse = rank_models(posterior, n)
    log_prior = (
        posterior.log_prior(models) if posterior.has_joint_prior else np.full(len(models), np.nan)
    )
    with np.errstate(divide="ignore"):
        evidence = np.log(probability) - log_prior
    sizes = models[:, : posterior.edges[-1]].sum(axis=1)
    table = {"terms": [posterior.name(model) for model in models], "size": sizes}
    table |= {"prior": np.exp(log_prior), "probability": probability, "mcse": mcse}
    linear = linear_evidence(posterior, models)
    evidence = evidence if linear is None else linear[0]
    table["bf"] = np.exp(evidence - evidence[0])
    if linear is not None:
        table |= {"log_bf": linear[0], "r_squared": 1 - linear[1]}
    elif posterior.stored is not None:
        kept = [name for name in ("log_bf", "log_bf_mcse") if name in posterior.stored]
        table |= {name: posterior.stored[name].values[: len(models)] for name in kept}
        evidence = np.asarray(table["log_bf"])
        table["bf"] = as_bayes_factor(evidence - evidence[0])
    return pd.DataFrame(table, index=pd.RangeIndex(1, len(models) + 1, name="rank"))


def linear_evidence(
    posterior: Posterior, models: np.ndarray
) -> tuple[np.ndarray, np.ndarray] | None:
    """For a linear fit, each model's exact log Bayes factor and 1 − R²."""
    if not posterior.is_linear:
        return None
    from pymc_moms.evidence.closed_form import Mixing, log_bayes_factors

    variable = posterior.variables[0]
    columns, chosen = variable.constants["beta_columns"].values, models[:, variable.space.term]
    unexplained = [triangle(columns[np.r_[each, True]].T)[-1, -1] ** 2 for each in chosen]
    mixing = Mixing(*variable.mixing)
    return log_bayes_factors(mixing, chosen.sum(axis=1), np.array(unexplained)), np.array(
        unexplained
    )


def median_model(fit: Fit, var_names: Any = None) -> list[str]:
    """The terms whose inclusion probability is above one half (Barbieri and Berger, 2004).

    Examples
    --------
    >>> moms.median_model(moms.linear.enumerate_models(*moms.datasets.diabetes()))
    ['SEX', 'BMI', 'BP', 'S1', 'S3', 'S5']
    """
    table = Posterior(fit, var_names).table
    return list(table.index[table["pip"] > 0.5])


def model_size(fit: Fit, var_names: Any = None) -> pd.DataFrame:
    """The ``prior`` and ``posterior`` probability of each number of terms.

    Examples
    --------
    >>> fit = moms.linear.enumerate_models(*moms.datasets.diabetes())
    >>> int(moms.model_size(fit)["posterior"].idxmax())
    6
    """
    posterior, prior = Posterior(fit, var_names), np.ones(1)
    for each in posterior.variables:
        prior = np.convolve(prior, softmax(each.space.log_mass_by_size))
    if posterior.exact is None:
        found = np.bincount(posterior.included.sum(axis=1), posterior.weights, len(prior))
    else:
        found = posterior.exact["by_size"].values
    table = {"prior": prior if posterior.has_joint_prior else np.nan, "posterior": found}
    return pd.DataFrame(table, index=pd.RangeIndex(len(prior), name="size"))


def joint_inclusion(fit: Fit, terms: Any = None, var_names: Any = None) -> pd.DataFrame:
    """The probability that two terms are both in, for each pair of `terms` (by default, all).

    The diagonal holds the share of models with each term. An entry far below the product of its
    two diagonal entries marks terms that stand in for each other.

    Examples
    --------
    >>> fit = moms.linear.enumerate_models(*moms.datasets.diabetes())
    >>> moms.joint_inclusion(fit, ["S2", "S3"]).round(2)
          S2    S3
    S2  0.45  0.12
    S3  0.12  0.52
    """
    posterior = Posterior(fit, var_names)
    chosen = (
        np.arange(len(posterior.terms))
        if terms is None
        else np.array(posterior.find("terms", terms))
    )
    if posterior.exact is None:
        flags = posterior.included[:, chosen].astype(
            np.float32 if len(posterior.weights) < 2**24 else float
        )
        pairs = (flags.T @ flags).astype(float) / len(flags)
    else:
        pairs = posterior.exact["pairs"].values[np.ix_(chosen, chosen)]
    names = [posterior.terms[t] for t in chosen]
    return pd.DataFrame(pairs, names, names)
