"""The fit's ``bayes_factors`` group (docs/format.md), and the estimator that can add to it."""

import json
import weakref
from typing import Any

import numpy as np
import xarray as xr

from pymc_moms.fit.groups import Fit, get_group, set_group

GROUP = "bayes_factors"
CONFLICT, MODES = 1, 2
"""Doubts: the draws contradict a bridge; a mode may have been missed or miscounted."""

_estimators: dict[int, Any] = {}


def _update(fit: Fit, variables: dict[str, Any]) -> None:
    old = get_group(fit, GROUP)
    kept = {} if old is None else {k: v for k, v in old.data_vars.items() if k not in variables}
    set_group(fit, GROUP, xr.Dataset(kept | variables))


def write_terms(fit: Fit, name: str, log_bf: np.ndarray, mcse: np.ndarray) -> None:
    """Keep the log inclusion Bayes factor of each of a variable's terms, with its error.

    Where `log_bf` is NaN the draws speak for themselves. An infinite `mcse` beside it says that an
    estimate was made, and could not be trusted.
    """
    dim = f"{name}_row"
    _update(fit, {f"{name}_log_bf": (dim, log_bf), f"{name}_log_bf_mcse": (dim, mcse)})


def read_terms(fit: Fit, name: str, count: int) -> tuple[np.ndarray, np.ndarray]:
    group = get_group(fit, GROUP)
    if group is None or f"{name}_log_bf" not in group:
        return np.full(count, np.nan), np.full(count, np.nan)
    return group[f"{name}_log_bf"].values.copy(), group[f"{name}_log_bf_mcse"].values.copy()


def write_doubts(fit: Fit, name: str, doubts: np.ndarray) -> None:
    """For each of a variable's terms, 0 or a doubt."""
    if not np.array_equal(doubts, read_doubts(fit, name, len(doubts))):
        _update(fit, {f"{name}_doubt": (f"{name}_row", doubts.astype(np.int8))})


def read_doubts(fit: Fit, name: str, count: int) -> np.ndarray:
    group = get_group(fit, GROUP)
    if group is None or f"{name}_doubt" not in group:
        return np.zeros(count, np.int8)
    return group[f"{name}_doubt"].values.copy()


def read_comparisons(fit: Fit) -> dict[str, list[float]]:
    """The log posterior odds between sets of models that have been estimated, and their errors."""
    group = get_group(fit, GROUP)
    if group is None or "comparisons" not in group:
        return {}
    return json.loads(group["comparisons"].values.astype(np.uint8).tobytes())


def write_comparison(fit: Fit, key: str, log_odds: float, mcse: float) -> None:
    text = json.dumps(read_comparisons(fit) | {key: [log_odds, mcse]})
    codes = np.frombuffer(text.encode("ascii"), np.uint8).copy()
    _update(fit, {"comparisons": ("comparisons_code", codes)})


def attach(fit: Fit, estimator: Any) -> None:
    """Let this fit answer new questions for as long as it lives. A file holds no model."""
    if id(fit) not in _estimators:
        weakref.finalize(fit, _estimators.pop, id(fit), None)
    _estimators[id(fit)] = estimator


def attached(fit: Fit) -> Any:
    return _estimators.get(id(fit))
