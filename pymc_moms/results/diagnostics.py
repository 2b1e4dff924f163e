"""Convergence diagnostics that allow for point masses, which mislead the usual ones."""

import warnings
from collections.abc import Iterable, Iterator

import numpy as np
import pandas as pd
from scipy.special import ndtri

from pymc_moms.common.checks import listing
from pymc_moms.fit.groups import Fit, get_group
from pymc_moms.fit.kinds.base import chunks
from pymc_moms.fit.record import read_records
from pymc_moms.fit.variables import read_variables
from pymc_moms.numerics import ess
from pymc_moms.results import inclusion
from pymc_moms.results.tables.summary import summary_rows

FEWEST_DRAWS = 100
"""The draws that a chain needs to be judged, and the effective ones for R-hat to be precise."""


def check_health(fit: Fit, others: Iterable[str] = ()) -> None:
    """Warn of each problem with the selectable variables, or with the `others` that are named."""
    for problem in problems(fit, others):
        warnings.warn(problem, stacklevel=3)


def problems(fit: Fit, others: Iterable[str] = ()) -> list[str]:
    """A message for each convergence problem, which names the terms affected and the remedy."""
    posterior = get_group(fit, "posterior")
    if posterior.sizes["draw"] < FEWEST_DRAWS:
        return []
    kept = list(readable(fit))
    variables = read_variables(fit, kept) if kept else []
    tables = [summary_rows(each, by_term=True) for each in variables]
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
    for name, record in read_records(fit, required=False).items():
        if record.needed_draws(name) <= set(get_group(fit, "posterior")):
            yield name


def _mixes_badly(series: np.ndarray) -> np.ndarray:
    """Whether each series fails on rank-normalized R-hat or bulk ESS (Vehtari et al., 2021)."""
    flags, (chains, draws) = np.zeros(series.shape[2], bool), series.shape[:2]
    for part in chunks(series):
        ranks = pd.DataFrame(series[..., part].reshape(chains * draws, -1)).rank().to_numpy()
        scores = ndtri((ranks - 0.375) / (len(ranks) + 0.25)).reshape(chains, draws, -1)
        r_hat, effective = ess.r_hat(scores), ess.ess(scores)
        # Among many well-mixed series, some pass 1.01 by chance.
        suspect = (r_hat > 1.01) & (effective < FEWEST_DRAWS * chains)
        flags[part] = suspect | (r_hat > inclusion.LARGEST_R_HAT) | (effective < FEWEST_DRAWS)
    return flags
