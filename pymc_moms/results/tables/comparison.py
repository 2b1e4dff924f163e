"""The table of models that `compare` returns: its arithmetic, and how it prints."""

from typing import Any

import numpy as np
import pandas as pd
from scipy.special import softmax

from pymc_moms.common.checks import listing
from pymc_moms.results.inclusion import as_bayes_factor
from pymc_moms.results.tables import display

COLUMNS = ["prior", "probability", "mcse", "log_ml", "log_ml_mcse", "bf", "log_bf", "log_bf_mcse"]


class Comparison(display.Summary):
    """A DataFrame of models that prints readably. Whatever is derived from it is a plain one."""

    def _is_whole(self) -> bool:
        return list(self.columns) == COLUMNS and len(self) > 0

    def _as_text(self) -> tuple[pd.DataFrame, list[str]]:
        table, cut, most = pd.DataFrame(self), [], pd.get_option("display.max_rows")
        if most and len(table) > most:
            table = table.head(min(most, 20))
            cut = [f"The first {len(table)} of {len(self):,} models"]
        return pd.DataFrame(display.comparison_cells(table), table.index)[COLUMNS], cut


def tabulate(models: pd.DataFrame) -> Comparison:
    """The comparison, best first, from each model's ``prior``, ``log_ml`` and ``log_ml_mcse``."""
    table = _against_the_best(models)
    probability, error = softmax(_log_weights(table)), table["log_ml_mcse"].to_numpy()
    estimate = _estimates(table)
    # The delta method: p[i] has the slope p[i] (1 − share) in the estimate that model i uses, and
    # −p[i] share in any other, where `share` is the probability of an estimate's models.
    first = np.unique(estimate, return_index=True)[1]
    slopes = (estimate[:, None] == estimate[first]) - np.bincount(estimate, probability)
    mcse = probability * np.linalg.norm(slopes * error[first], axis=1)
    return Comparison(table.assign(probability=probability, mcse=mcse)[COLUMNS])


def read_comparison(comparison: Any, argument: str) -> pd.DataFrame:
    """A comparison, best first, which the user may have sorted, cut, or saved and read again."""
    if not isinstance(comparison, pd.DataFrame):
        raise TypeError(
            f"`{argument}` is a {type(comparison).__name__}. Pass what `compare` returned."
        )
    needed = ["prior", "probability", "log_ml", "log_ml_mcse"]
    if (missing := [name for name in needed if name not in comparison]) or comparison.empty:
        lack = f"lacks the columns {listing(missing)}" if missing else "has no rows"
        raise ValueError(f"`{argument}` {lack}. Pass the table that `compare` returned.")
    table = _against_the_best(comparison)
    return table if "mcse" in table else table.assign(mcse=np.nan)


def _log_weights(models: pd.DataFrame) -> np.ndarray:
    with np.errstate(divide="ignore"):
        return np.log(models["prior"].to_numpy(float)) + models["log_ml"].to_numpy()


def _estimates(models: pd.DataFrame) -> np.ndarray:
    """A number for each distinct estimate. One fit under two names has one, whose error cancels."""
    pairs = models[["log_ml", "log_ml_mcse"]].to_numpy(float)
    return np.unique(pairs, axis=0, return_inverse=True)[1].ravel()


def _against_the_best(models: pd.DataFrame) -> pd.DataFrame:
    """The rows in order of probability, with their Bayes factors against the first."""
    table = models.iloc[np.argsort(-_log_weights(models), kind="stable")]
    log_ml, error = table["log_ml"].to_numpy(), table["log_ml_mcse"].to_numpy()
    log_bf, estimate = log_ml - log_ml[0], _estimates(table)
    error = np.where(estimate == estimate[0], 0.0, np.hypot(error, error[0]))
    return table.assign(bf=as_bayes_factor(log_bf), log_bf=log_bf, log_bf_mcse=error)
