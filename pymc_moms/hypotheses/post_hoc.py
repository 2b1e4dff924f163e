"""Comparisons of all pairs of a factor's levels, with prior odds corrected for their number."""

import itertools
import logging
import math
from collections.abc import Sequence
from typing import Any

import numpy as np
import pandas as pd

from pymc_moms.common.checks import check_choice, check_share, listing, warn
from pymc_moms.fit.groups import Fit, get_draws
from pymc_moms.hypotheses.cells import Cells, read_cells
from pymc_moms.hypotheses.pairwise_t_tests import Unsuited, pairwise_t_tests
from pymc_moms.results.tables.summary import describe_draws

MOST_LEVELS = 100

_log = logging.getLogger("pymc")


def post_hoc(
    fit: Fit,
    term: str | Sequence[str],
    *,
    method: str = "auto",
    prob: float = 0.95,
    model: Any = None,
    random_seed: Any = None,
) -> pd.DataFrame:
    """Compare each pair of a factor's levels, with prior odds corrected for their number.

    The correction is that of Westfall, Johnson and Utts (1997), as in JASP. It gives all levels
    being equal the prior probability 1/2, however many there are.

    Parameters
    ----------
    fit : InferenceData or DataTree
        A fit of `linear.anova`, of `models.regression`, or of another formula in `linear`.
    term : str or list of str
        A factor, or several as in ``"supp:dose"`` to compare their cells.
    method : {"auto", "t-test", "model"}, default "auto"
        ``"t-test"`` is JASP's way: a default t test on the two levels' data, which is paired if
        they have the same subjects. ``"model"`` tests the difference of two `marginal_means`
        within the fitted model, so it adjusts for the other terms. By default an ANOVA gets t
        tests unless other terms would confound them, and any other fit gets ``"model"``.
    prob : float, default 0.95
        The probability of the equal-tailed intervals.
    model : pymc.Model, optional
        The model of a regression that was loaded from a file.
    random_seed : int or Generator, optional
        Makes the result reproducible.

    Returns
    -------
    DataFrame
        A row for each pair, indexed by its two levels as text.

        - ``difference``, ``lower``, ``upper``: the first marginal mean less the second, on the
          scale of the link and averaged over models, with its interval.
        - ``prior_odds``, ``posterior_odds``: the corrected odds that the two levels differ.
        - ``bf``, ``log_bf``, ``log_bf_mcse``: the Bayes factor for a difference, which needs no
          correction; its natural log; and the Monte Carlo error of that.
        - ``test``: ``"two-sample t"``, ``"paired t"`` or ``"model"``.

    Examples
    --------
    >>> import pandas as pd
    >>> X, y = moms.datasets.diabetes()
    >>> data = X.assign(y=y, weight=pd.cut(X["BMI"], [0, 25, 30, 50], labels=["a", "b", "c"]))
    >>> table = moms.post_hoc(moms.linear.anova("y ~ weight", data), "weight")
    >>> table.loc[("a", "b"), ["prior_odds", "log_bf"]].astype(float).round(2).tolist()
    [0.59, 29.86]
    """
    tail = 0.5 * (1 - check_share("prob", prob))
    check_choice("method", method, ("auto", "t-test", "model"))
    cells = read_cells(fit, term)
    _check_cells(cells)
    first, second = np.triu_indices(len(cells.weights), 1)
    labels = np.array([each if isinstance(each, str) else ":".join(each) for each in cells.index])
    pairs = pd.MultiIndex.from_arrays([labels[first], labels[second]], names=["level", "against"])
    contrasts = cells.weights[first] - cells.weights[second]

    tests = None
    if method != "model":
        try:
            tests = pairwise_t_tests(fit, cells, insist=method == "t-test")
        except Unsuited as reason:
            if method == "t-test":
                raise ValueError(
                    f'There are no t tests, as {reason}. Use method="model".'
                ) from None
            if cells.regression is None:
                _log.info("The pairs are compared within the model, as %s.", reason)
    if tests is None:
        names = [f"{a} - {b}" for a, b in pairs]
        tests = _within_the_model(fit, contrasts, names, model=model, random_seed=random_seed)

    drawn = describe_draws(get_draws(fit, "beta") @ contrasts.T, tail)
    odds = _prior_odds(len(cells.weights))
    with np.errstate(over="ignore"):
        bf = np.exp(tests["log_bf"].to_numpy())
    table = pd.DataFrame(dict(difference=drawn["mean"], lower=drawn["lower"], upper=drawn["upper"]))
    table = table.assign(prior_odds=odds, posterior_odds=odds * bf, bf=bf).join(tests)
    return table.set_axis(pairs)


def _within_the_model(
    fit: Fit, contrasts: np.ndarray, names: list[str], **options: Any
) -> pd.DataFrame:
    from pymc_moms.hypotheses.equality import equality_log_bf  # It imports PyMC.

    log_bf, error = equality_log_bf(fit, "beta", contrasts, **options)
    if (absent := np.isnan(error)).any():
        shown = listing(itertools.compress(names, absent))
        warn(f"No model of the fit lets {shown} differ from 0, so there is no Bayes factor.")
    if (rough := np.isinf(error)).any():
        shown = listing(itertools.compress(names, rough))
        warn(f"The Bayes factor of {shown} cannot be trusted. Sample again with more draws.")
    return pd.DataFrame({"log_bf": log_bf, "log_bf_mcse": error, "test": "model"})


def _prior_odds(levels: int) -> float:
    """The odds that two of so many levels differ.

    Each level is at a common value with probability p, and else has one of its own. All are there
    with probability p^levels = 1/2, and two given ones with p².
    """
    return math.expm1(2 * math.log(2) / levels)


def _check_cells(cells: Cells) -> None:
    if len(cells.weights) > MOST_LEVELS:
        raise ValueError(
            f"`term` has {len(cells.weights):,} levels, and the limit is {MOST_LEVELS}. Test the "
            "pairs that matter with `hypothesis`."
        )
    if cells.regression is not None and cells.regression.slopes.ndim > 2:
        raise ValueError(
            "Under the categorical family, two levels differ by several log odds and not by one "
            "number. Test each with `hypothesis`, or see `marginal_means`."
        )
