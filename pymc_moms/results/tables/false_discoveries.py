"""Selecting terms at a stated rate of false discoveries."""

from typing import Any

import numpy as np

from pymc_moms.common.checks import check_share
from pymc_moms.fit.groups import Fit
from pymc_moms.results.posterior import Posterior


def select_by_fdr(fit: Fit, rate: float = 0.05, var_names: Any = None) -> list[str]:
    """The most terms whose expected share of false discoveries is at most `rate`, best first.

    That share is the mean of their probabilities of being out. It holds for the list as a whole:
    after many certain terms, the last one may be doubtful. A term that the prior puts in every
    model is no discovery, and is neither listed nor counted.

    Examples
    --------
    >>> fit = moms.linear.enumerate_models(*moms.datasets.diabetes())
    >>> sorted(moms.select_by_fdr(fit))
    ['BMI', 'BP', 'S5', 'SEX']
    """
    rate, table = check_share("rate", rate), Posterior(fit, var_names).table
    out = table["out"][(table["prior"] > 0) & (table["prior"] < 1)].sort_values(kind="stable")
    return list(out.index[out.cumsum() <= rate * np.arange(1, len(out) + 1)])
