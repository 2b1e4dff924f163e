"""How inclusion depends on the prior, by importance sampling from the existing fit."""

from collections.abc import Callable, Sequence
from typing import Any

import numpy as np
import pandas as pd
from scipy import stats
from scipy.special import expit, logit, softmax

from pymc_moms.common.checks import as_list, check_positive, check_share, listing, warn
from pymc_moms.evidence.counts import exactly
from pymc_moms.evidence.everyday import hypotheses
from pymc_moms.evidence.reweighting import least_effective
from pymc_moms.fit.groups import Fit, get_group
from pymc_moms.fit.kinds.effect_of_test import EffectOfTest
from pymc_moms.fit.kinds.term_selection import TermSelection
from pymc_moms.fit.slabs import DistributionSlab, GSlab, JZSSlab, LinearSlab
from pymc_moms.fit.variables import Names, read_test
from pymc_moms.results.inclusion import of_exact, with_bayes_factors
from pymc_moms.results.posterior import ModelPosterior
from pymc_moms.space.arguments import replace_inclusion
from pymc_moms.space.model_space import BetaBinomial

WIDTHS = (0.5, 0.7, 1.0, 1.4, 2.0)

# From PyTensor's names and parameters to a frozen distribution of SciPy.
_DISTRIBUTIONS: dict[str, Callable[..., Any]] = {
    "normal": stats.norm,
    "cauchy": stats.cauchy,
    "laplace": stats.laplace,
    "logistic": stats.logistic,
    "halfnormal": stats.halfnorm,
    "halfcauchy": lambda scale: stats.halfcauchy(0, scale),
    "t": stats.t,
    "studentt": stats.t,
    "exponential": lambda scale: stats.expon(0, scale),
    "gamma": lambda shape, scale: stats.gamma(shape, 0, scale),
    "lognormal": lambda mu, sigma: stats.lognorm(sigma, 0, np.exp(mu)),
}


def sensitivity(
    fit: Fit,
    *,
    inclusion: float | BetaBinomial | Sequence[float | BetaBinomial] | None = None,
    width: float | Sequence[float] | None = None,
    var_names: Names = None,
) -> pd.DataFrame:
    """Compute inclusion probabilities under other priors, without fitting again.

    The fit is reweighted to each new prior, which is exact for an enumeration that stored all its
    models. It warns where the weights rest on too few draws to be trusted; fit that prior afresh.
    If you give neither `inclusion` nor `width`, both are varied around the fitted prior.
    `prior_sensitivity` varies any other prior, and Bayes factors between fits.

    A test of `stats` is computed again exactly. Its `inclusion` is the prior probability of the
    alternative, and `width` multiplies its `scale`, or divides a table's `concentration` by the
    square.

    Parameters
    ----------
    fit : InferenceData or DataTree
        The result of sampling, enumeration or a test.
    inclusion : list of float or BetaBinomial, optional
        The inclusion priors to try. Fixed terms and restrictions, such as heredity, stay.
    width : list of float, optional
        Factors by which to stretch the slab around 0; a g-prior's g grows by their square. The
        slab must be a g-prior, Normal, StudentT, Cauchy, Laplace, Logistic, HalfNormal,
        HalfCauchy, Exponential, Gamma or LogNormal.
    var_names : str or list of str, optional
        The selectable variables whose priors change. By default, all of them but `Subspaces`.

    Returns
    -------
    DataFrame
        A row for each ``setting`` ("inclusion" or "width"), ``value`` and ``term``. It holds the
        term's ``prior`` and posterior (``pip``) probability, its Bayes factor ``bf``, the
        effective number of ``draws`` behind them, and whether they are ``reliable``. A ``note``
        says where ``bf`` is only a bound, as for a term that never changed. A test also has
        ``log_bf``, and the ``scale`` or ``concentration`` of each prior.

    Examples
    --------
    >>> fit = moms.linear.enumerate_models(*moms.datasets.diabetes())
    >>> table = moms.sensitivity(fit, width=[0.354, 1])
    >>> table.loc[table["term"] == "AGE", "pip"].round(2).tolist()
    [0.1, 0.08]
    """
    if isinstance(fit, dict):
        raise TypeError("`fit` is a dict. For Bayes factors between fits, use prior_sensitivity.")
    if test := read_test(fit, var_names):
        return _of_test(test, as_list(inclusion), as_list(width))
    posterior = ModelPosterior(fit, var_names)
    prior = posterior.table["prior"].to_numpy()
    if inclusion is None and width is None:
        typical = logit(prior[(prior > 0) & (prior < 1)]).mean()
        log_odds = typical + np.log(3) * np.linspace(-1, 1, 5)  # A third to three times the odds.
        inclusion = [float(f"{each:.2g}") for each in expit(log_odds)]
        width = None if any(map(_why_width_is_fixed, posterior.selections)) else WIDTHS
    tables = [
        reweight(posterior, "inclusion", value, *_inclusion_log_ratio(posterior, value))
        for value in as_list(inclusion)
    ]
    for value in as_list(width):
        factor = check_positive("width", value)
        log_ratio = sum(width_log_ratio(posterior, each, factor) for each in posterior.selections)
        tables.append(reweight(posterior, "width", value, np.ravel(log_ratio), prior))
    table = pd.concat(tables, ignore_index=True)
    warn_of_weights(table)
    return table


def default_widths(fit: Fit) -> list[float]:
    """Those of the usual widths that the fit's prior allows."""
    test = read_test(fit)
    return [each for each in WIDTHS if test is None or each <= hypotheses.widest(test.record)]


def _of_test(test: EffectOfTest, inclusions: list[Any], widths: list[Any]) -> pd.DataFrame:
    """The table for a test of `stats`."""
    record, tables = test.record, []
    if not inclusions and not widths:
        inclusions, widths = [0.25, 0.37, 0.5, 0.63, 0.75], default_widths(test.fit)
    settings = [("inclusion", check_share("inclusion", each)) for each in inclusions]
    settings += [("width", check_positive("width", each)) for each in widths]
    for setting, value in settings:
        width, log_bf, prior = 1.0, test.log_bf, np.full_like(test.prior, value)
        if setting == "width":
            width, log_bf, prior = value, _log_bf_at_width(test, value), test.prior
        rows, known = of_exact(log_bf, prior), ~np.isnan(log_bf)
        columns = {"setting": setting, "value": value, "term": test.terms, "prior": prior}
        columns |= {name: rows[name].where(known) for name in ("pip", "bf")}
        columns |= {"draws": np.inf, "reliable": known, "note": rows["note"], "log_bf": log_bf}
        name = "concentration" if record.test == "contingency" else "scale"
        tables.append(pd.DataFrame(columns | {name: hypotheses.widened(record, width)}))
    return pd.concat(tables, ignore_index=True)


def _log_bf_at_width(test: EffectOfTest, width: float) -> np.ndarray:
    """NaN, with a warning, where the test would refuse that prior."""
    try:
        return hypotheses.log_bayes_factors(test.record, width)
    except ValueError as reason:
        warn(f"There is no Bayes factor at `width` {width:g}, so its results are NaN. {reason}")
        return np.full(len(test.terms), np.nan)


def warn_of_weights(table: pd.DataFrame) -> None:
    """Warn of the settings at which a table's rows are unreliable."""
    unreliable = table.loc[~table["reliable"], ["setting", "value"]].drop_duplicates()
    if len(unreliable):
        settings = listing(f"{setting} {value}" for setting, value in unreliable.to_numpy())
        warn(
            f"The weights cannot be trusted at {settings}: that prior is too far from the fitted "
            "one. Fit it afresh."
        )


def _inclusion_log_ratio(posterior: ModelPosterior, value: Any) -> tuple[np.ndarray, np.ndarray]:
    """Each model's log ratio of new to fitted prior, up to a constant; and the new marginals."""
    posterior.require_joint_prior()
    if not isinstance(value, BetaBinomial):
        check_share("inclusion", value)
    spaces = [replace_inclusion(each.space, value) for each in posterior.selections]
    parts = zip(spaces, posterior.columns.values())
    new = sum(space.log_weight(posterior.included[:, at]) for space, at in parts)
    marginals = np.concatenate([space.marginal for space in spaces])
    return new - posterior.log_prior(posterior.included), marginals


def _why_width_is_fixed(variable: TermSelection) -> str:
    """Why the variable's slab cannot be stretched, or an empty string if it can."""
    slab = variable.record.slab
    if isinstance(slab, LinearSlab) and slab.is_criterion:
        return "BIC, AIC and local empirical Bayes have no slab whose `width` could vary."
    if slab is not None and slab.family in (*_DISTRIBUTIONS, "linear", "jzs", "g"):
        return ""
    return (
        f"`width` cannot be varied for {variable.name!r}: the fit does not describe its slab, "
        "which is not a standard family with constants or named variables as parameters. "
        "Fit each width afresh."
    )


def width_log_ratio(
    posterior: ModelPosterior, variable: TermSelection, factor: float
) -> np.ndarray:
    """The log ratio of the stretched slab's density to the fitted one's, at each draw."""
    match variable.record.slab:
        case DistributionSlab(family, parameters) if family in _DISTRIBUTIONS:
            return _distribution_log_ratio(variable, _DISTRIBUTIONS[family], parameters, factor)
        case LinearSlab(is_criterion=False):
            return _linear_log_ratio(posterior, variable, factor)
        case JZSSlab(rate):  # Only the prior of g changes: its rate grows by factor².
            relative_rate = rate / variable.array(f"{variable.name}_g").values
            return np.log(factor) - (factor**2 - 1) * relative_rate
        case GSlab():  # A Normal density, whose quadratic form the fit holds.
            norm = variable.array(f"{variable.name}_norm").values
            size = (variable.values != 0).sum(axis=2)
            return -size * np.log(factor) - 0.5 * norm * (factor**-2 - 1)
    raise ValueError(_why_width_is_fixed(variable))


def _linear_log_ratio(
    posterior: ModelPosterior, variable: TermSelection, factor: float
) -> np.ndarray:
    """The change in each model's exact log evidence, when the scale of g grows by `factor`²."""
    from pymc_moms.evidence.closed_form import Mixing, log_bayes_factors

    stored = posterior.stored
    source = get_group(variable.fit, "sample_stats") if stored is None else stored
    unexplained = source["unexplained"].values.ravel().astype(np.float64)
    rows = np.column_stack([posterior.included @ variable.space.width, unexplained])
    distinct, which = np.unique(rows, axis=0, return_inverse=True)
    old = Mixing(*variable.mixing)
    new = old._replace(scale=old.scale * factor**2)
    change = log_bayes_factors(new, *distinct.T) - log_bayes_factors(old, *distinct.T)
    return change[which.ravel()]


def _distribution_log_ratio(
    variable: TermSelection, distribution: Callable[..., Any], parameters: list[Any], factor: float
) -> np.ndarray:
    """The change in the log density of the included coefficients, by chain and draw."""
    inside = variable.values != 0

    def where_included(parameter: Any) -> np.ndarray:
        if isinstance(parameter, str) and parameter in variable.posterior:
            return variable.flat(parameter)[inside]
        value = variable.constants[parameter].values if isinstance(parameter, str) else parameter
        return np.broadcast_to(np.broadcast_to(value, variable.shape).ravel(), inside.shape)[inside]

    slab, values = distribution(*map(where_included, parameters)), variable.values[inside]
    change = slab.logpdf(values / factor) - np.log(factor) - slab.logpdf(values)
    chains, draws, elements = inside.shape
    draw = np.flatnonzero(inside) // elements
    return np.bincount(draw, change, chains * draws).reshape(chains, draws)


def reweight(
    posterior: ModelPosterior, setting: str, value: Any, log_ratio: np.ndarray, prior: np.ndarray
) -> pd.DataFrame:
    """The table's rows for one new prior, whose marginals are `prior`, by importance sampling."""
    with np.errstate(divide="ignore"):
        weights = softmax(np.log(posterior.weights) + log_ratio)
    inside = np.einsum("m,mt->t", weights, posterior.included)
    outside = np.einsum("m,mt->t", weights, ~posterior.included)
    table, draws = exactly(inside, outside), np.inf
    reliable = np.full(len(prior), True)
    if not posterior.complete:
        sampled = weights[0 if posterior.stored is None else int(posterior.stored["ranked"]) :]
        draws = 1 / max(sampled @ sampled, 1e-300)
        enough = draws >= least_effective(len(sampled))
        # No weight can move a term that never changed, though the new prior might: `gain` is
        # about the factor by which it raises the odds of the side that was never seen.
        constant, old = np.minimum(inside, outside) == 0, posterior.table["prior"].to_numpy()
        with np.errstate(invalid="ignore", divide="ignore"):
            gain = (prior / (1 - prior) * (1 - old) / old) ** np.where(inside == 0, 1, -1)
        gain = gain if setting == "inclusion" else max(value, 1 / value)
        reliable = enough & ~(constant & (gain > 0.03 * len(sampled)))
        table.loc[constant, "least"] = 3 / (3 + max(draws, 3))
    table = with_bayes_factors(table, prior)
    side = np.where(inside > outside, "bf is a lower bound", "bf is an upper bound")
    note = np.where(table["bound"] & (prior > 0) & (prior < 1), side, "")
    rows = pd.DataFrame({"setting": setting, "value": [value] * len(note), "term": posterior.terms})
    rows = rows.assign(prior=prior, pip=inside, bf=table["bf"])
    return rows.assign(draws=draws, reliable=reliable, note=note)
