"""Posterior probabilities of separately fitted models, from their marginal likelihoods."""

from collections.abc import Hashable, Mapping, Sequence
from typing import Any, TypeAlias

import numpy as np
import pandas as pd

from pymc_moms.common.checks import check_positive, listing
from pymc_moms.comparisons import comparability
from pymc_moms.comparisons.marginals import Declarations, marginal_likelihoods
from pymc_moms.fit.groups import Fit, get_group
from pymc_moms.linear.marginal import is_linear
from pymc_moms.results.tables.comparison import tabulate

Prior: TypeAlias = Mapping[Any, float] | Sequence[float] | pd.Series | None


def compare(
    fits: Mapping[Any, Fit],
    prior: Prior = None,
    *,
    tolerance: float = 0.05,
    potentials: str | Mapping[str, str] | None = None,
    improper: str | Sequence[str] | None = None,
    random_seed: Any = None,
    progressbar: bool = True,
) -> pd.DataFrame:
    """Compare any models of the same data, by their posterior probabilities and Bayes factors.

    A fit of `sample` or of `linear` gets its marginal likelihood here if it has none, and keeps it.
    For any other fit, call ``marginal_likelihood(fit, model)`` first. A fit with selectable
    variables stands for the average of its models.

    Fits of different data are refused, such as of ``y`` and ``log(y)``, or with rows dropped. So
    are improper priors, unless every model has the same ones. The fits of `linear` are flat in the
    intercept and in log sigma, so they compare with each other.

    Parameters
    ----------
    fits : dict
        The fits, by name.
    prior : dict, Series or list of float, optional
        Numbers proportional to the models' prior probabilities, by name or in the order of `fits`.
        By default they are equal.
    tolerance : float, default 0.05
        The Monte Carlo error to aim for in each log marginal likelihood. A stored value with a
        larger error is computed again, if the fit still has its model.
    potentials : {"likelihood", "prior"} or dict, optional
        What the models' Potentials are part of: one word for all, or a word for each by its name.
    improper : str or list of str, optional
        The variables whose improper priors you accept, as they mean the same in every model.
    random_seed : int or Generator, optional
        The seed for the marginal likelihoods that are computed here.
    progressbar : bool, default True
        Whether to show the progress of those.

    Returns
    -------
    DataFrame
        A row for each model, the most probable first. Printing rounds each number to what its
        error supports. `report` and `plot_comparison` take this table.

        - ``prior``, ``probability``: the model's prior and posterior probability.
        - ``mcse``: the Monte Carlo standard error of ``probability``.
        - ``log_ml``, ``log_ml_mcse``: the natural log of the marginal likelihood, and its error.
        - ``bf``, ``log_bf``, ``log_bf_mcse``: the Bayes factor of this model against the first,
          its natural log, and the error of that.

    Examples
    --------
    >>> X, y = moms.datasets.diabetes()
    >>> fits = {name: moms.linear.enumerate_models(X[[name]], y) for name in ("S5", "BMI")}
    >>> list(moms.compare(fits).index)
    ['BMI', 'S5']
    """
    check_fits(fits)
    # Names that are tuples of one length become the levels of the index.
    levels = len({len(name) if isinstance(name, tuple) else 0 for name in fits}) == 1
    index = pd.Index(list(fits), tupleize_cols=levels)
    models = pd.DataFrame({"prior": _read_prior(prior, list(fits))}, index)
    tolerance, declared = check_positive("tolerance", tolerance), Declarations(potentials, improper)
    rng = np.random.default_rng(random_seed)
    records = marginal_likelihoods(fits, tolerance, declared, rng, progressbar)
    comparability.warn_of_likelihoods(records)
    models["log_ml"] = [records[name].log_ml for name in fits]
    models["log_ml_mcse"] = [records[name].log_ml_mcse for name in fits]
    table = tabulate(models)
    table.attrs = _notes(fits, records)
    return table


def check_fits(fits: Any) -> None:
    """Raise unless the argument maps names to fits."""
    if not isinstance(fits, Mapping) or hasattr(fits, "posterior"):
        raise TypeError(
            f"`fits` is a {type(fits).__name__}. Pass a dict from names to fits, such as "
            '{"normal": one, "student": other}.'
        )
    if not fits:
        raise ValueError("`fits` is empty. Pass a dict from names to fits.")
    for name, fit in fits.items():
        try:
            get_group(fit, "posterior")
        except TypeError:
            raise TypeError(
                f"`fits[{name!r}]` is a {type(fit).__name__}. Pass what moms.sample, pm.sample or "
                "a function of moms.linear returned, with all its groups."
            ) from None


def _read_prior(prior: Any, names: list[Hashable]) -> np.ndarray:
    """The prior probabilities, in the order of `names`."""
    if prior is None:
        prior = np.ones(len(names))
    elif isinstance(prior, Mapping | pd.Series):
        given = list(prior.keys())
        if unknown := [name for name in given if name not in names]:
            raise ValueError(f"`prior` has {listing(unknown)}, but the fits are {listing(names)}.")
        if missing := [name for name in names if name not in given]:
            raise ValueError(f"`prior` lacks {listing(missing)}. Give a number for every fit.")
        prior = [prior[name] for name in names]
    try:
        weights = np.asarray(prior, float)
    except (TypeError, ValueError):
        weights = np.empty(0)
    if weights.shape != (len(names),):
        raise ValueError(
            f"`prior` must have a number for each of the {len(names)} fits, by name or in order, "
            f"not {prior!r}."
        )
    if not (np.isfinite(weights).all() and weights.min() >= 0 and weights.max() > 0):
        raise ValueError(
            f"`prior` must have finite numbers from 0 up, and not all 0, but is {weights.tolist()}."
        )
    return weights / weights.sum()


def _notes(fits: Mapping[Any, Fit], records: comparability.Records) -> dict[str, Any]:
    """What `report` says of a comparison, beyond its columns."""
    first = next(iter(records.values()))
    declared = {pair for each in records.values() for pair in each.potentials.items()}
    potentials: dict[str, list[str]] = {}
    for name, role in sorted(declared):
        potentials.setdefault(role, []).append(name)
    linear = [str(name) for name, fit in fits.items() if is_linear(fit)]
    notes: dict[str, Any] = {"improper": first.improper, "potentials": potentials, "linear": linear}
    if first.data and all(each.data for each in records.values()):
        notes["observations"] = first.data.count
    return notes
