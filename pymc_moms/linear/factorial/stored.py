"""An ANOVA's sufficient statistics as its fit keeps them (docs/format.md), for later questions."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
import scipy
import xarray as xr

from pymc_moms.fit.groups import get_group
from pymc_moms.fit.kinds.term_selection import TermSelection
from pymc_moms.linear.factorial.conditional import DesignSums
from pymc_moms.linear.factorial.reduction import Reduced

_PREFIX = "beta_sums_"
_REAL = ("gram", "precision", "values")


class StoredSums(NamedTuple):
    """What the posterior of the effects given a model and its g's can be computed from."""

    design: DesignSums
    basis: np.ndarray
    """From the shared columns' coefficients to ``beta``, where both are in the same unit."""
    spread: float
    """The unit of the response in `design`."""
    log_g: np.ndarray
    """By draw, with the chains end to end. The g of a term that is out has no meaning."""


def write_sums(
    groups: dict[str, xr.Dataset], reduced: Reduced, bases: Sequence[np.ndarray], log_g: np.ndarray
) -> None:
    """Add the sums and the draws of log g to a fit's groups. `bases` lead to each term's levels."""
    design, unit = reduced.design, reduced.unit
    basis = [(each * unit[design.term == t]).ravel() for t, each in enumerate(bases)]
    arrays = design._asdict() | {"basis": np.concatenate(basis), "spread": 1 / unit[-1]}
    for name, values in arrays.items():
        if np.size(values):  # netCDF reads a length of 0 as unlimited.
            groups["constant_data"][_PREFIX + name] = f"{_PREFIX}{name}_entry", np.ravel(values)
    by_chain = log_g.reshape(groups["sample_stats"].sizes["chain"], -1, design.g_count)
    groups["sample_stats"]["beta_log_g"] = ("chain", "draw", "beta_g_term"), by_chain


def read_sums(variable: TermSelection) -> StoredSums | None:
    """The sums of a fit of `anova`; None if it is from before they were kept."""
    statistics = get_group(variable.fit, "sample_stats")
    if f"{_PREFIX}gram" not in variable.constants or "beta_log_g" not in (statistics or ()):
        return None

    def read(name: str, dtype: type) -> np.ndarray:
        return np.array(variable.constants.get(_PREFIX + name, []), dtype)

    parts = {name: read(name, float if name in _REAL else np.int64) for name in DesignSums._fields}
    count = len(parts["term"])
    design = DesignSums(**parts)._replace(  # type: ignore[arg-type]
        rows=int(parts["rows"][0]),
        gram=parts["gram"].reshape(count, count),
        precision=parts["precision"].reshape(count, count),
        covariate_g=int(parts["covariate_g"][0]),
        shapes=parts["shapes"].reshape(-1, 4),
    )
    heights, fixed = variable.space.width, design.term >= 0
    blocks = np.split(
        read("basis", float), np.cumsum(heights * np.bincount(design.term[fixed]))[:-1]
    )
    basis = np.zeros((heights.sum(), count))
    basis[:, fixed] = scipy.linalg.block_diag(*(b.reshape(h, -1) for b, h in zip(blocks, heights)))
    log_g = statistics["beta_log_g"].values.reshape(-1, design.g_count)
    return StoredSums(design, basis, float(read("spread", float)[0]), log_g)
