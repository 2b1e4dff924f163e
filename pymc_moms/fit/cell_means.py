"""Cell means from an ANOVA's effects, which sum to 0 over each factor's levels."""

from collections.abc import Sequence

import numpy as np

from pymc_moms.fit.slabs import AnovaSlab


def cell_means(
    slab: AnovaSlab,
    term: np.ndarray,
    intercept: np.ndarray,
    beta: np.ndarray,
    factors: Sequence[str],
) -> np.ndarray:
    """Draws of the means, with an axis for each of `factors` after those of `intercept`.

    The other factors' levels count equally, so their terms cancel. Covariates are at their means.
    """
    sizes = {name: len(slab.levels[name]) for name in factors}
    means = np.zeros((*sizes.values(), *intercept.shape)) + intercept
    effects = np.moveaxis(beta, -1, 0)
    for t, names in enumerate(slab.variables):
        if set(names) <= set(factors):
            own = effects[term == t].reshape(*(sizes[name] for name in names), -1)
            own = own.transpose(*np.argsort([factors.index(name) for name in names]), -1)
            shape = [size if name in names else 1 for name, size in sizes.items()]
            means += own.reshape(*shape, *intercept.shape)
    return np.moveaxis(means, range(len(factors)), range(-len(factors), 0))
