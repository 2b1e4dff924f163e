"""How Bayes factors depend on the width of a named prior, by reweighting each fit's draws."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
import pandas as pd

from pymc_moms.common.checks import as_list, check_positive, listing, suggestion, warn
from pymc_moms.comparisons.compare import check_fits, compare
from pymc_moms.comparisons.marginals import Candidate, Declarations, naming
from pymc_moms.comparisons.prior_ratios import PriorRatios
from pymc_moms.evidence.estimates import Estimate
from pymc_moms.fit.groups import Fit
from pymc_moms.fit.marginal import read_marginal
from pymc_moms.fit.record import read_records
from pymc_moms.priors import stretch
from pymc_moms.results.posterior import ModelPosterior
from pymc_moms.results.tables.sensitivity import WIDTHS, reweight, warn_of_weights


def prior_sensitivity(
    fits: Mapping[Any, Fit] | Fit,
    var_names: str | Sequence[str],
    width: float | Sequence[float] = WIDTHS,
    *,
    models: Any = None,
    tolerance: float = 0.05,
    potentials: str | Mapping[str, str] | None = None,
    improper: str | Sequence[str] | None = None,
    random_seed: Any = None,
    progressbar: bool = True,
) -> pd.DataFrame:
    """Compute Bayes factors under wider and narrower priors on a variable, without fitting again.

    The prior is stretched about its location, or about 0 if the variable is positive, in every
    model that has the variable; a LogNormal is stretched on the log scale. Truncation keeps its
    bounds, and a selectable variable its point masses. Bounded priors such as Uniform and Beta,
    improper priors and mixtures are refused.

    Each fit's draws are reweighted, which fails for a much narrower prior, and for a wider one if
    the data say little or the variable has many elements. There is then a warning, and no number.

    Parameters
    ----------
    fits : dict, InferenceData or DataTree
        The fits by name, as for `compare`. Or one fit with selectable variables, to see how their
        inclusion depends on any prior of its model.
    var_names : str or list of str
        The free variable whose prior changes. Several change together. In a fit of
        `linear.enumerate_models` or `linear.sample` it is ``"beta"``.
    width : list of float, default (0.5, 0.7, 1, 1.4, 2)
        Factors by which to stretch the prior; a g-prior's g grows by their square.
    models : dict or pm.Model, optional
        By name, the models of the fits that do not hold theirs: those of `pm.sample`, and saved
        ones. For one fit, its model.
    tolerance : float, default 0.05
        The Monte Carlo error to aim for in each log marginal likelihood under the fitted prior.
    potentials : {"likelihood", "prior"} or dict, optional
        What the models' Potentials are part of, as for `compare`.
    improper : str or list of str, optional
        The variables whose improper priors you accept, as for `compare`.
    random_seed : int or Generator, optional
        The seed for the marginal likelihoods that are computed here.
    progressbar : bool, default True
        Whether to show the progress of those.

    Returns
    -------
    DataFrame
        A row for each ``width`` and ``model``, with ``log_ml``, the ``log_bf`` ``against`` the
        model that is best under the fitted priors, their Monte Carlo errors, and whether the
        model's weights are ``reliable``. For one fit, the table of `sensitivity`, in which
        unreliable rows keep their numbers. `plot_sensitivity` draws either.

    Examples
    --------
    >>> X, y = moms.datasets.diabetes()
    >>> columns = {"small": ["BMI", "S5"], "large": ["BMI", "S5", "S3"]}
    >>> fits = {k: moms.linear.enumerate_models(X[v], y, always=v) for k, v in columns.items()}
    >>> table = moms.prior_sensitivity(fits, "beta", [0.5, 1, 2])
    >>> table.loc[table["model"] == "small", "log_bf"].round(1).tolist()
    [-1.5, -1.3, -0.8]
    """
    names = list(dict.fromkeys(as_list(var_names)))
    widths = list(dict.fromkeys(check_positive("width", each) for each in as_list(width)))
    if not names or not widths:
        raise ValueError("`var_names` and `width` must each have at least one entry.")
    if not isinstance(fits, Mapping) or hasattr(fits, "posterior"):
        return _of_inclusion(PriorRatios(fits, models), names, widths)
    check_fits(fits)
    tolerance = check_positive("tolerance", tolerance)
    models, ratios, changes = _read_models(models, fits), {}, {}
    for name, fit in fits.items():
        with naming(name):
            ratios[name] = PriorRatios(fit, models.get(name))
    _check_names(names, list(ratios.values()))
    for name, each in ratios.items():
        with naming(name):
            changes[name] = list(map(each.log_mean, each.log_ratios(names, widths), widths))

    rng, declared = np.random.default_rng(random_seed), Declarations(potentials, improper)
    options: dict[str, Any] = dict(tolerance=tolerance, random_seed=rng, progressbar=progressbar)
    for name in models:  # `compare` does not have these.
        candidate = Candidate(name, fits[name])
        candidate.model = ratios[name].model
        if candidate.record is None and candidate.model is not None:
            candidate.compute(declared, tolerance, rng, progressbar)
    fitted = compare(fits, potentials=potentials, improper=improper, **options)
    for name, each in ratios.items():
        if each.model is not None and (record := read_marginal(each.fit)):
            with naming(name):
                stretch.check_potentials(each.model, names, record.potentials)
    return _tabulate(fitted, changes, widths)


def _read_models(models: Any, fits: Mapping[Any, Fit]) -> Mapping[Any, Any]:
    if not isinstance(models, Mapping | None):
        raise TypeError(
            f"`models` is a {type(models).__name__}. Pass a dict from the fits' names to models."
        )
    if unknown := [name for name in models or {} if name not in fits]:
        raise ValueError(f"`models` has {listing(unknown)}, but the fits are {listing(fits)}.")
    return models or {}


def _check_names(names: list[str], ratios: list[PriorRatios]) -> None:
    known = list(dict.fromkeys(name for each in ratios for name in each.names))
    if unknown := [name for name in names if name not in known]:
        raise ValueError(
            f"`var_names` has {listing(unknown)}, which no fit has. {suggestion(unknown[0], known)}"
        )


def _tabulate(
    fitted: pd.DataFrame, changes: Mapping[Any, list[Estimate]], widths: list[float]
) -> pd.DataFrame:
    """The table, from the result of `compare` and each model's change in log ML by width."""
    tables = []
    for k, width in enumerate(widths):
        own = [changes[name][k] for name in fitted.index]
        log_ml = fitted["log_ml"].to_numpy() + [each.value for each in own]
        error = np.hypot(fitted["log_ml_mcse"].to_numpy(), [each.error for each in own])
        rival = np.arange(len(own)) > 0
        rows = pd.DataFrame({"width": width, "model": list(fitted.index)})
        tables.append(
            rows.assign(
                against=[fitted.index[0]] * len(own),
                log_ml=log_ml,
                log_ml_mcse=error,
                log_bf=np.where(rival, log_ml - log_ml[0], 0.0),
                log_bf_mcse=np.where(rival, np.hypot(error, error[0]), 0.0),
                reliable=[each.trusted for each in own],
            )
        )
    table = pd.concat(tables, ignore_index=True)
    if len(lost := table[~table["reliable"]]):
        warn(
            f"The weights cannot be trusted at width {listing(lost['width'].unique())} in "
            f"{listing(lost['model'].unique())}: that prior is too far from the fitted one, so "
            "those results are NaN. Fit it afresh, or fit a wider prior and narrow that."
        )
    return table


def _of_inclusion(ratios: PriorRatios, names: list[str], widths: list[float]) -> pd.DataFrame:
    """The table of `sensitivity`, for the width of any prior in one fit."""
    if not ratios.records:
        raise ValueError(
            "The fit has nothing to select, so it has no Bayes factor of its own. Pass a dict of "
            'the fits to compare, such as {"effect": one, "null": other}.'
        )
    _check_names(names, [ratios])
    posterior, tables = ModelPosterior(ratios.fit), []
    if ratios.model is not None:
        indicators = [each.indicator for each in read_records(ratios.fit).values()]
        stretch.check_inclusion(ratios.model, names, indicators)
    prior = posterior.table["prior"].to_numpy()
    for width, log_ratio in zip(widths, ratios.log_ratios(names, widths)):
        tables.append(reweight(posterior, "width", width, log_ratio, prior))
        tables[-1]["reliable"] &= ratios.log_mean(log_ratio, width).trusted
    table = pd.concat(tables, ignore_index=True)
    warn_of_weights(table)
    return table
