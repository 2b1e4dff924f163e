"""Whether a fit can be trusted, judged in a way that knows of point masses."""

import warnings
from collections.abc import Iterable, Iterator

import numpy as np
import pandas as pd
from scipy.special import ndtri
from scipy.stats import rankdata

from pymc_moms.common.checks import listing
from pymc_moms.fit.groups import Fit, get_group
from pymc_moms.fit.record import SubspacesRecord, read_records
from pymc_moms.fit.variables import read_variables
from pymc_moms.numerics import ess as mixing
from pymc_moms.results import inclusion
from pymc_moms.results.tables.summary import rows_of

FEWEST_DRAWS = 100
"""In a chain, to judge it at all; and effective ones in each chain, for R-hat to be sharp."""


def check_health(fit: Fit, others: Iterable[str] = ()) -> None:
    """Warn of each problem with the selectable variables, or with the `others` that are named."""
    for problem in problems(fit, others):
        warnings.warn(problem, stacklevel=3)


def problems(fit: Fit, others: Iterable[str] = ()) -> list[str]:
    """What is wrong, with the names of the terms or variables and the cure."""
    posterior = get_group(fit, "posterior")
    if posterior.sizes["draw"] < FEWEST_DRAWS:
        return []
    kept = list(readable(fit))
    variables = read_variables(fit, kept) if kept else []
    tables = [rows_of(each, by_term=True) for each in variables]
    found = inclusion.complaints(pd.concat(tables)) if tables else []

    slow = []
    for each in variables:
        # A coefficient that is mostly at a point has no spread for R-hat to compare.
        spread = np.flatnonzero((np.diff(each.values, axis=1) != 0).mean(axis=(0, 1)) > 0.5)
        slow += [each.labels[j] for j in spread[_mixes_badly(each.values[..., spread])]]
    for name in others:
        if name in posterior and name not in kept:
            values = posterior[name].transpose("chain", "draw", ...).values
            slow += [name] * bool(_mixes_badly(values.reshape(*values.shape[:2], -1)).any())
    if slow:
        found.append(
            f"The draws of {listing(slow, 20)} mix too slowly to trust their estimates: R-hat is "
            "above 1.01 or the effective sample size below 100. Raise `draws` and `tune`; if that "
            "does not help, rescale the predictors or tighten the priors of what is barely "
            "identified."
        )
    return found


def readable(fit: Fit) -> Iterator[str]:
    """The selectable variables that `var_names` has not left out of the fit."""
    for name, record in read_records(fit).items():
        beside = f"{name}_subspace" if isinstance(record, SubspacesRecord) else name
        if {name, record.indicator or beside} <= set(get_group(fit, "posterior")):
            yield name


def _mixes_badly(series: np.ndarray) -> np.ndarray:
    """By rank-normalized R-hat and bulk ESS (Vehtari et al., 2021), for each series."""
    flags, (chains, draws) = np.zeros(series.shape[2], bool), series.shape[:2]
    for part in inclusion.chunks(series):
        ranks = rankdata(series[..., part].reshape(chains * draws, -1).T, axis=1).T
        scores = ndtri((ranks - 0.375) / (len(ranks) + 0.25)).reshape(chains, draws, -1)
        r_hat, ess = mixing.r_hat(scores), mixing.ess(scores)
        # Among many well-mixed series, some pass 1.01 by chance.
        doubtful = (r_hat > 1.01) & (ess < FEWEST_DRAWS * chains)
        flags[part] = doubtful | (r_hat > inclusion.LARGEST_R_HAT) | (ess < FEWEST_DRAWS)
    return flags
