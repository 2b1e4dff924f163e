"""How inclusion depends on the prior, by importance weights on the fit that there is."""

import warnings
from collections.abc import Callable, Iterator
from typing import Any

import numpy as np
import pandas as pd
from scipy import stats
from scipy.special import expit, logit, softmax

from pymc_moms.common.checks import as_list, check_positive, check_share, listing
from pymc_moms.fit.groups import Fit, get_group
from pymc_moms.fit.slabs import DistributionSlab, GSlab, JZSSlab, LinearSlab
from pymc_moms.fit.variables import Selection
from pymc_moms.results import inclusion as events
from pymc_moms.results.posterior import Posterior
from pymc_moms.space.arguments import replace_inclusion
from pymc_moms.space.beta_binomial import BetaBinomial

FEWEST_EFFECTIVE = 100
SMALLEST_SHARE = 0.03
WIDTHS = (0.5, 0.7, 1.0, 1.4, 2.0)

# From PyTensor's names and parameters to a frozen distribution of SciPy.
_SLABS: dict[str, Callable[..., Any]] = {
    "normal": stats.norm,
    "cauchy": stats.cauchy,
    "laplace": stats.laplace,
    "logistic": stats.logistic,
    "halfnormal": stats.halfnorm,
    "t": stats.t,
    "studentt": stats.t,
    "exponential": lambda scale: stats.expon(0, scale),
    "gamma": lambda shape, scale: stats.gamma(shape, 0, scale),
    "lognormal": lambda mu, sigma: stats.lognorm(sigma, 0, np.exp(mu)),
}


def sensitivity(
    fit: Fit, *, inclusion: Any = None, width: Any = None, var_names: Any = None
) -> pd.DataFrame:
    """Inclusion probabilities under other priors, without fitting again.

    Warns where the weights rest on too few draws to be trusted; fit that prior afresh.

    Parameters
    ----------
    fit, var_names
        As for `summary`.
    inclusion : list of float or BetaBinomial, optional
        Priors for the terms that are not fixed. Restrictions stay.
    width : list of float, optional
        Factors by which to stretch the slab around 0; a g-prior's g grows by their square. The
        slab must be a g-prior, Normal, StudentT, Cauchy, Laplace, Logistic, HalfNormal,
        Exponential, Gamma or LogNormal. With neither list, both get a default range.

    Returns
    -------
    DataFrame
        A row for each ``setting``, ``value`` and ``term``: ``prior``, ``pip`` and ``bf``; the
        weights' effective number of ``draws``; and whether the row is ``reliable``.

    Examples
    --------
    >>> fit = moms.linear.enumerate_models(*moms.datasets.diabetes())
    >>> table = moms.sensitivity(fit, width=[0.354, 1])
    >>> table.loc[table["term"] == "AGE", "pip"].round(2).tolist()
    [0.1, 0.08]
    """
    posterior = Posterior(fit, var_names)
    if inclusion is None and width is None:
        inclusion = _around(posterior.table["prior"].to_numpy())
        width = WIDTHS if all(map(_can_stretch, posterior.variables)) else None
    tables = [
        _reweigh(posterior, *change)
        for change in _changes(posterior, as_list(inclusion), as_list(width))
    ]
    table = pd.concat(tables, ignore_index=True)
    doubtful = table.loc[~table["reliable"], ["setting", "value"]].drop_duplicates()
    if len(doubtful):
        settings = listing(f"{setting} {value}" for setting, value in doubtful.to_numpy())
        warnings.warn(
            f"The weights cannot be trusted at {settings}: that prior is too far from the fitted "
            "one. Fit it afresh.",
            stacklevel=2,
        )
    return table


def _around(prior: np.ndarray) -> list[float]:
    """Inclusion probabilities with a third to three times the typical prior odds."""
    typical = logit(prior[(prior > 0) & (prior < 1)]).mean()
    return [float(f"{each:.2g}") for each in expit(typical + np.log(3) * np.linspace(-1, 1, 5))]


def _changes(
    posterior: Posterior, inclusions: list[Any], widths: list[Any]
) -> Iterator[tuple[str, Any, np.ndarray, np.ndarray]]:
    """Each setting and value, with the log weight of each model and each term's new prior."""
    for value in inclusions:
        posterior.require_joint_prior()
        if not isinstance(value, BetaBinomial):
            check_share("inclusion", value)
        spaces = [replace_inclusion(each.space, value) for each in posterior.variables]
        parts = zip(spaces, posterior.edges, posterior.edges[1:])
        new = sum(space.log_weight(posterior.included[:, a:b]) for space, a, b in parts)
        prior = np.concatenate([space.marginal for space in spaces])
        yield "inclusion", value, new - posterior.log_prior(posterior.included), prior
    for value in widths:
        factor = check_positive("width", value)
        log_weights = sum(_stretch(posterior, each, factor) for each in posterior.variables)
        yield "width", value, np.ravel(log_weights), posterior.table["prior"].to_numpy()


def _can_stretch(variable: Selection) -> bool:
    slab = variable.record.slab
    known = slab is not None and slab.family in (*_SLABS, "linear", "jzs", "g")
    return known and not _by_criterion(variable)


def _by_criterion(variable: Selection) -> bool:
    if not variable.is_linear:
        return False
    from pymc_moms.evidence.closed_form import LOCAL

    return variable.mixing[0] >= LOCAL


def _stretch(posterior: Posterior, variable: Selection, factor: float) -> np.ndarray:
    """The log ratio of the stretched slab's density to the fitted one's, at each draw."""
    if _by_criterion(variable):
        raise ValueError(
            "BIC, AIC and local empirical Bayes have no slab whose `width` could vary."
        )
    if not _can_stretch(variable):
        raise ValueError(
            f"`width` cannot be varied for {variable.name!r}: the fit does not describe its slab, "
            "which is not a standard family with constants or named variables as parameters. "
            "Fit each width afresh."
        )
    slab = variable.record.slab
    if isinstance(slab, LinearSlab):
        from pymc_moms.evidence.closed_form import Mixing, log_bayes_factors

        source = (
            get_group(variable.fit, "sample_stats")
            if posterior.stored is None
            else posterior.stored
        )
        rows = np.column_stack(
            [
                posterior.included @ variable.space.width,
                source["unexplained"].values.ravel().astype(np.float64),
            ]
        )
        distinct, which = np.unique(rows, axis=0, return_inverse=True)
        old = Mixing(*slab.mixing)
        new = old._replace(scale=old.scale * factor**2)
        return (log_bayes_factors(new, *distinct.T) - log_bayes_factors(old, *distinct.T))[
            which.ravel()
        ]
    if isinstance(slab, JZSSlab):
        rate = slab.rate / variable.array(f"{variable.name}_g").values
        return np.log(factor) - (factor**2 - 1) * rate
    if isinstance(slab, GSlab):
        norm = variable.array(f"{variable.name}_norm").values
        return -(variable.values != 0).sum(axis=2) * np.log(factor) - 0.5 * norm * (factor**-2 - 1)
    assert isinstance(slab, DistributionSlab)
    parameters = [
        variable.flat(each)
        if isinstance(each, str) and each in variable.posterior
        else np.broadcast_to(
            variable.constants[each].values if isinstance(each, str) else each, variable.shape
        ).ravel()
        for each in slab.parameters
    ]
    inside = variable.values != 0
    density, values = (
        _SLABS[slab.family](*(np.broadcast_to(each, inside.shape)[inside] for each in parameters)),
        variable.values[inside],
    )
    change = density.logpdf(values / factor) - np.log(factor) - density.logpdf(values)
    return np.bincount(
        np.flatnonzero(inside) // inside.shape[2], change, inside.shape[0] * inside.shape[1]
    ).reshape(inside.shape[:2])


def _reweigh(
    posterior: Posterior, setting: str, value: Any, log_weights: np.ndarray, prior: np.ndarray
) -> pd.DataFrame:
    with np.errstate(divide="ignore"):
        weights = softmax(np.log(posterior.weights) + log_weights)
    inside, outside = (
        np.einsum("m,mt->t", weights, flags) for flags in (posterior.included, ~posterior.included)
    )
    table, draws = events.exactly(inside, outside), np.inf
    reliable = np.full(len(prior), True)
    if not posterior.complete:
        sampled = weights[0 if posterior.stored is None else int(posterior.stored["ranked"]) :]
        draws = 1 / max(sampled @ sampled, 1e-300)
        enough = draws >= max(FEWEST_EFFECTIVE, SMALLEST_SHARE * len(sampled))
        # No weight can move a term that never changed, though the new prior might.
        frozen, old = np.minimum(inside, outside) == 0, posterior.table["prior"].to_numpy()
        with np.errstate(invalid="ignore", divide="ignore"):
            push = (
                (prior / (1 - prior) * (1 - old) / old) ** np.where(inside == 0, 1, -1)
                if setting == "inclusion"
                else max(value, 1 / value)
            )
        reliable = enough & ~(frozen & (push > 0.03 * len(sampled)))
        table.loc[frozen, "least"] = 3 / (3 + max(draws, 3))
    table = events.with_bayes_factors(table, prior)
    columns = {
        "setting": setting,
        "value": [value] * len(prior),
        "term": posterior.terms,
        "prior": prior,
    }
    return pd.DataFrame(
        columns | {"pip": inside, "bf": table["bf"], "draws": draws, "reliable": reliable}
    )
