"""Tables about whole models: the best ones, their sizes, and which terms occur together."""

from collections.abc import Sequence

import numpy as np
import pandas as pd
from scipy.special import softmax

from pymc_moms.common.checks import check_count
from pymc_moms.fit.groups import Fit
from pymc_moms.fit.variables import Names
from pymc_moms.numerics.qr import triangle
from pymc_moms.results.inclusion import as_bayes_factor
from pymc_moms.results.posterior import ModelPosterior


def top_models(fit: Fit, n: int = 10, var_names: Names = None) -> pd.DataFrame:
    """Tabulate the most probable models, best first.

    With `Subspaces`, a model is its terms and the subspace of each element, named as in `summary`:
    ``"b + sign[positive]"``. Its size counts the terms alone.

    Parameters
    ----------
    fit : InferenceData or DataTree
        The result of sampling or enumeration.
    n : int, default 10
        How many models to list.
    var_names : str or list of str, optional
        The selectable variables that define a model; any others are summed over. By default, all.

    Returns
    -------
    DataFrame
        Each model's ``terms`` and ``size``, its ``prior`` and posterior ``probability``, the Monte
        Carlo error ``mcse`` of that, and its Bayes factor ``bf`` against the best model. A linear
        fit also has ``log_bf``, the exact log Bayes factor against the intercept alone, and
        ``r_squared``. An enumerated ANOVA has ``log_bf`` and its error ``log_bf_mcse``.

    Examples
    --------
    >>> fit = moms.linear.enumerate_models(*moms.datasets.diabetes())
    >>> moms.top_models(fit).loc[1, "terms"]
    'SEX + BMI + BP + S1 + S2 + S5'
    """
    posterior = ModelPosterior(fit, var_names, subspaces=True)
    models, probability, mcse = rank_models(posterior, n)
    log_prior = posterior.log_prior(models) if posterior.has_joint_prior else np.nan
    sizes = models[:, : posterior.selection_terms].sum(axis=1)
    table = {"terms": [posterior.label(model) for model in models], "size": sizes}
    table |= {"prior": np.exp(log_prior), "probability": probability, "mcse": mcse}
    if (linear := linear_evidence(posterior, models)) is not None:
        log_bf, unexplained = linear
        table |= {"bf": np.exp(log_bf - log_bf[0]), "log_bf": log_bf, "r_squared": 1 - unexplained}
    elif posterior.stored is not None:
        kept = [name for name in ("log_bf", "log_bf_mcse") if name in posterior.stored]
        stored = {name: posterior.stored[name].values[: len(models)] for name in kept}
        table |= {"bf": as_bayes_factor(stored["log_bf"] - stored["log_bf"][0])} | stored
    else:
        log_evidence = np.log(probability) - log_prior
        table["bf"] = np.exp(log_evidence - log_evidence[0])
    return pd.DataFrame(table, index=pd.RangeIndex(1, len(models) + 1, name="rank"))


def rank_models(posterior: ModelPosterior, n: int) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """The `n` most probable models, their probabilities, and the Monte Carlo errors of those."""
    n = check_count("n", n)
    if posterior.stored is not None:
        ranked = int(posterior.stored["ranked"])
        if n > ranked and not posterior.complete:
            raise ValueError(
                f"`n` is {n}, but the enumeration kept its best {ranked} models. Raise its `keep`."
            )
        probability = posterior.stored["probability"].values[:n]
        return posterior.included[:n], probability, np.zeros(min(n, ranked))
    # Each model as one string of bytes, which sorts much faster than a row of flags.
    packed = np.ascontiguousarray(np.packbits(posterior.included, axis=1))
    keys = packed.view(f"V{packed.shape[1]}").ravel()
    _, first, which, counts = np.unique(
        keys, return_index=True, return_inverse=True, return_counts=True
    )
    best = np.argsort(-counts, kind="stable")[:n]
    table = posterior.probability_of(which[:, None] == best)
    return posterior.included[first[best]], table["pip"].to_numpy(), table["mcse"].to_numpy()


def linear_evidence(
    posterior: ModelPosterior, models: np.ndarray
) -> tuple[np.ndarray, np.ndarray] | None:
    """Each model's exact log Bayes factor and 1 − R², or None if the fit is not linear."""
    if not posterior.is_linear:
        return None
    from pymc_moms.evidence.closed_form import Mixing, log_bayes_factors

    variable = posterior.selections[0]
    columns, chosen = variable.constants["beta_columns"].values, models[:, variable.space.term]
    # The response is the last column, so R's last entry is the length of its residual.
    unexplained = np.array([triangle(columns[np.r_[each, True]].T)[-1, -1] ** 2 for each in chosen])
    return log_bayes_factors(Mixing(*variable.mixing), chosen.sum(axis=1), unexplained), unexplained


def model_size(fit: Fit, var_names: Names = None) -> pd.DataFrame:
    """Tabulate the prior and posterior distribution of the number of included terms.

    Parameters
    ----------
    fit : InferenceData or DataTree
        The result of sampling or enumeration.
    var_names : str or list of str, optional
        The selectable variables whose terms are counted. By default, all of them but `Subspaces`.

    Returns
    -------
    DataFrame
        A row for each size from 0 up, with its ``prior`` and ``posterior`` probability.

    Examples
    --------
    >>> fit = moms.linear.enumerate_models(*moms.datasets.diabetes())
    >>> int(moms.model_size(fit)["posterior"].idxmax())
    6
    """
    posterior, prior = ModelPosterior(fit, var_names), np.ones(1)
    for each in posterior.selections:
        prior = np.convolve(prior, softmax(each.space.log_mass_by_size))
    if posterior.exact is None:
        found = np.bincount(posterior.included.sum(axis=1), posterior.weights, len(prior))
    else:
        found = posterior.exact["by_size"].values
    table = {"prior": prior if posterior.has_joint_prior else np.nan, "posterior": found}
    return pd.DataFrame(table, index=pd.RangeIndex(len(prior), name="size"))


def joint_inclusion(
    fit: Fit, terms: str | Sequence[str | int] | None = None, var_names: Names = None
) -> pd.DataFrame:
    """Tabulate, for each pair of terms, the posterior probability that both are included.

    An entry far below the product of its two diagonal entries marks terms that stand in for each
    other.

    Parameters
    ----------
    fit : InferenceData or DataTree
        The result of sampling or enumeration.
    terms : list of str or int, optional
        The terms to show, by name or by the position of a coefficient. By default, all of them.
    var_names : str or list of str, optional
        The selectable variables that the terms are from. By default, all of them but `Subspaces`.

    Returns
    -------
    DataFrame
        A symmetric table of terms by terms. Its diagonal holds the share of models with each term.

    Examples
    --------
    >>> fit = moms.linear.enumerate_models(*moms.datasets.diabetes())
    >>> moms.joint_inclusion(fit, ["S2", "S3"]).round(2)
          S2    S3
    S2  0.45  0.12
    S3  0.12  0.52
    """
    posterior = ModelPosterior(fit, var_names)
    every = range(len(posterior.terms))
    chosen = np.array(every if terms is None else posterior.find("terms", terms))
    if posterior.exact is None:
        # Single precision is faster, and counts exactly up to 2²⁴.
        dtype = np.float32 if len(posterior.weights) < 2**24 else float
        flags = posterior.included[:, chosen].astype(dtype)
        pairs = (flags.T @ flags).astype(float) / len(flags)
    else:
        pairs = posterior.exact["pairs"].values[np.ix_(chosen, chosen)]
    names = [posterior.terms[t] for t in chosen]
    return pd.DataFrame(pairs, names, names)
