"""The Bayes factors of single terms in the fit's ``bayes_factors`` group (docs/format.md)."""

from typing import Any

import numpy as np
import xarray as xr

from pymc_moms.fit.groups import Fit, get_group, set_group

GROUP = "bayes_factors"
CONFLICT, MODES = 1, 2
"""Flags on a term: the draws contradict a bridge; a mode may have been missed or miscounted."""


def _update(fit: Fit, variables: dict[str, Any]) -> None:
    """Replace the group by one with these variables, and with all else that it had."""
    old = get_group(fit, GROUP)
    kept = {} if old is None else {k: v for k, v in old.data_vars.items() if k not in variables}
    group = xr.Dataset(kept | variables)
    group.encoding = {} if old is None else old.encoding
    set_group(fit, GROUP, group)


def _read(fit: Fit, key: str, default: np.ndarray) -> np.ndarray:
    group = get_group(fit, GROUP)
    return default if group is None or key not in group else group[key].values.copy()


def write_terms(fit: Fit, name: str, log_bf: np.ndarray, mcse: np.ndarray) -> None:
    """Keep the log inclusion Bayes factor of each of a variable's terms, with its error.

    Where `log_bf` is NaN the draws speak for themselves. An infinite `mcse` beside it says that an
    estimate was made, and could not be trusted.
    """
    dim = f"{name}_row"
    _update(fit, {f"{name}_log_bf": (dim, log_bf), f"{name}_log_bf_mcse": (dim, mcse)})


def read_terms(fit: Fit, name: str, count: int) -> tuple[np.ndarray, np.ndarray]:
    """The log Bayes factors of a variable's `count` terms, and their errors; NaN for none."""
    log_bf, mcse = np.full((2, count), np.nan)
    return _read(fit, f"{name}_log_bf", log_bf), _read(fit, f"{name}_log_bf_mcse", mcse)


def write_doubts(fit: Fit, name: str, flags: np.ndarray) -> None:
    """Keep the flag of each of a variable's terms: 0, `CONFLICT` or `MODES`."""
    if not np.array_equal(flags, read_doubts(fit, name, len(flags))):
        _update(fit, {f"{name}_doubt": (f"{name}_row", flags.astype(np.int8))})


def read_doubts(fit: Fit, name: str, count: int) -> np.ndarray:
    """The flag of each of a variable's `count` terms; 0 for none."""
    return _read(fit, f"{name}_doubt", np.zeros(count, np.int8))
