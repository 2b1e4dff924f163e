"""Default t tests of each pair of levels, on the data that an ANOVA's fit holds."""

import itertools
import math

import numpy as np
import pandas as pd

from pymc_moms.common.checks import listing, warn
from pymc_moms.fit.groups import Fit, get_group
from pymc_moms.fit.record import SelectionRecord, read_records
from pymc_moms.fit.slabs import AnovaSlab
from pymc_moms.formula.factorial import SCALES
from pymc_moms.hypotheses.cells import Cells
from pymc_moms.stats.t_test import log_bayes_factor


class Unsuited(Exception):
    """Why t tests cannot compare these levels, as a clause."""


def pairwise_t_tests(fit: Fit, cells: Cells, insist: bool) -> pd.DataFrame:
    """``log_bf``, ``log_bf_mcse`` and ``test`` for each pair of cells, in the order of `post_hoc`.

    A subject gives each cell one value: the mean of their means in the other factors' cells.
    With `insist`, what would confound the tests is a warning, and else it is `Unsuited`.
    """
    record, constants = read_records(fit)["beta"], get_group(fit, "constant_data")
    assert isinstance(record, SelectionRecord)
    if not isinstance(slab := record.slab, AnovaSlab) or not slab.levels:
        raise Unsuited("the fit is not of linear.anova")
    if "beta_levels" not in constants:
        raise Unsuited("the fit is too old to hold each row's levels")
    codes = pd.DataFrame(constants["beta_levels"].values, columns=list(slab.levels))
    shape = [len(each) for each in cells.levels.values()]
    others = [name for name in slab.levels if name not in cells.levels]
    has_subjects = "beta_subject" in constants
    rows = pd.DataFrame(
        {
            "cell": np.ravel_multi_index(tuple(codes[list(cells.levels)].to_numpy().T), shape),
            "subject": constants["beta_subject"].values if has_subjects else codes.index,
            "other": codes.groupby(others).ngroup() if others else 0,
            "y": get_group(fit, "observed_data")["y"].values,
        }
    )
    means = rows.groupby(["cell", "subject", "other"])["y"].mean()
    by_cell = means.groupby(["cell", "subject"]).mean()
    if by_cell.index.get_level_values("cell").nunique() < len(cells.weights):
        raise Unsuited("a cell is empty")
    pairs = list(itertools.combinations([by_cell[c] for c in range(len(cells.weights))], 2))

    doubt = ""
    if covariates := [n for names in slab.variables for n in names if n not in slab.levels]:
        doubt = f"t tests cannot adjust for {listing(dict.fromkeys(covariates))}"
    elif slab.random and not has_subjects:
        doubt = f"t tests cannot allow for the random terms {listing(slab.random)}"
    elif not _is_proportional(means):
        doubt = f"the levels do not have the same shares of {listing(others)}"
    elif not all(a.index.equals(b.index) or a.index.intersection(b.index).empty for a, b in pairs):
        doubt = "a paired t test leaves out the subjects who lack one of its levels"
    if doubt and not insist:
        raise Unsuited(doubt)
    if doubt:
        warn(f'The Bayes factors may mislead, as {doubt}. method="model" has no such fault.')
    scale, size = _scale(slab, list(cells.levels)), float(np.abs(means).max())
    found = [_t_test(a, b, scale, size) for a, b in pairs]
    return pd.DataFrame(found, columns=["log_bf", "log_bf_mcse", "test"])


def _is_proportional(means: pd.Series) -> bool:
    """Whether each combination of the other factors has the same weight in every cell's mean."""
    share = 1 / means.groupby(["cell", "subject"]).transform("size")
    weights = share.groupby(["cell", "other"]).sum().unstack(fill_value=0).to_numpy()
    return bool(np.ptp(weights / weights.sum(axis=1, keepdims=True), axis=0).max() < 1e-9)


def _scale(slab: AnovaSlab, factors: list[str]) -> float:
    """The scale of a difference between two effects. With two levels, the tests are the same."""
    terms = [":".join(names) for names in slab.variables if set(names) == set(factors)]
    return math.sqrt(2) * (slab.scales[terms[0]] if terms else SCALES["fixed"])


def _t_test(a: pd.Series, b: pd.Series, scale: float, size: float) -> tuple[float, float, str]:
    """One row of the table, from two levels' values by subject. `size` sets their rounding."""
    if len(paired := (a - b).dropna()):
        name, difference, n, samples = "paired t", paired.mean(), float(len(paired)), [paired]
    else:
        name, difference, samples = "two-sample t", a.mean() - b.mean(), [a, b]
        n = 1 / (1 / len(a) + 1 / len(b))
    df = sum(len(each) - 1 for each in samples)
    sd = math.sqrt(sum(((each - each.mean()) ** 2).sum() for each in samples) / max(df, 1))
    if sd <= 1e-13 * size:
        raise Unsuited("the data of a pair of levels do not vary")
    return log_bayes_factor(difference / sd * math.sqrt(n), n, df, scale), 0.0, name
