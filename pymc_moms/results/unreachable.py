"""Refuse draws from a sampler that cannot land on a point mass.

The priors refuse such samplers when their density is asked for, which a cached density gets past.
This looks at the fit alone. A chain that was never seen to drop a term is only suspect, as all its
terms may be strong: it is refused if it also shows that it could not have.
"""

from typing import TYPE_CHECKING

import numpy as np

from pymc_moms._compat import get_group
from pymc_moms._record import read_records

if TYPE_CHECKING:
    from pymc_moms.results.reading import Variable

OWN_STATISTICS = {"model_size", "flip_accept", "walk_accept", "surrogate_accept"}
"""Every driver in this package reports at least one of these."""
MISSED_DROPS = 50
"""A term that should have been out in this many draws, and never was, is no accident."""


def check_sampler(variable: "Variable") -> None:
    record = variable.record
    # Any sampler can switch a Bernoulli variable, and the linear ones are this package's own.
    if "indicator" in record or "method" in record or variable.exact is not None:
        return
    statistics = get_group(variable.fit, "sample_stats")
    names = set() if statistics is None else set(statistics.data_vars)
    own = not names.isdisjoint(OWN_STATISTICS)
    if own and len(read_records(variable.fit)) == 1:
        return
    only_others = bool(names) and not own
    if record["kind"] == "subspaces":
        wrong = only_others and not _enters_every_subspace(variable)
    else:
        included = variable.values[:, :, variable.space.first] != 0
        suspect = variable.space.free.any() and not (included[:, :-1] > included[:, 1:]).any()
        wrong = bool(suspect) and (only_others or _steps_over_zero(variable, included))
    if wrong:
        raise ValueError(
            f"The draws of {variable.name!r} never land on its point mass. They come from a "
            "sampler that cannot reach one, such as Metropolis, Slice or NUTS, so every result "
            "would be wrong. Sample again without `step` or `nuts_sampler`, or give the variable "
            "to moms.MoMS."
        )


def _enters_every_subspace(variable: "Variable") -> bool:
    found = variable.flat(f"{variable.name}_subspace")
    entered = found[:, 1:][found[:, 1:] != found[:, :-1]]
    return len(np.unique(entered)) == len(variable.record["labels"])


def _steps_over_zero(variable: "Variable", included: np.ndarray) -> bool:
    """Whether a coefficient keeps passing through 0 without ever stopping there.

    If its likelihood has one peak, then on one side of 0 it is nowhere higher than at 0. Whatever
    the slab, the Bayes factor for exclusion is then at least the posterior mass of the rarer sign.
    """
    space, model = variable.space, included[0, -1]
    if (weight := space.log_weight(model)) == -np.inf:
        return True
    for term in np.flatnonzero(space.free & (space.width == 1) & included.all(axis=(0, 1))):
        draws = variable.values[:, :, space.first[term]]
        rarer_sign = np.count_nonzero((draws[:, :-1] > 0) & (draws[:, 1:] < 0))
        # Peaks on both sides, as a loading of unknown sign has, leave a gap around 0.
        gap = np.quantile(np.abs(draws), 0.05) > 0.2 * np.median(np.abs(draws))
        if rarer_sign and not gap:
            without = model & (np.arange(len(model)) != term)
            if np.log(rarer_sign / MISSED_DROPS) + space.log_weight(without) > weight:
                return True
    return False
