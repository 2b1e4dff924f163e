"""The posterior within one model of a linear fit, which the sampler need not have visited."""

from typing import NamedTuple

import numpy as np

from pymc_moms.evidence.closed_form import Mixing, mean_shrinkage, new_grid
from pymc_moms.fit.groups import Fit
from pymc_moms.linear import output
from pymc_moms.linear.enumeration.exact_draws import draw_within
from pymc_moms.results.posterior import Posterior
from pymc_moms.results.tables.models import rank_models

DRAWS = 10_000


class Draws(NamedTuple):
    """What a prediction needs, in the user's units."""

    columns: np.ndarray
    """The predictors that the slopes belong to."""
    beta: np.ndarray
    intercept: np.ndarray
    sigma: np.ndarray
    exact: tuple[np.ndarray, float] | None
    """The slopes' and the intercept's means, where they are known."""


def _choose(posterior: Posterior, estimator: str) -> np.ndarray:
    if estimator == "best":
        return rank_models(posterior, 1)[0][0]
    model = (posterior.table["pip"] > 0.5).to_numpy()
    if posterior.variables[0].space.log_weight(model) == -np.inf:
        raise ValueError(
            f"The median model, {posterior.name(model)}, is too large or has dependent columns, "
            'so the prior rules it out. Use estimator="best" or "average".'
        )
    return model


def within(fit: Fit, estimator: str) -> Draws:
    """Independent draws from the median or the best model. A fit always gives the same ones."""
    posterior = Posterior(fit)
    [variable] = posterior.variables
    if "beta_length" not in variable.constants:
        raise ValueError(
            f'estimator="{estimator}" needs the predictors\' units, which this fit is too old to '
            'hold. Fit it again, or use "average".'
        )
    chosen = np.flatnonzero(_choose(posterior, estimator)[variable.space.term])
    vectors, centre, length = (
        variable.constants[f"beta_{name}"].values[np.r_[chosen, -1]]
        for name in ("columns", "centre", "length")
    )
    mixing, size = Mixing(*variable.mixing), len(chosen)
    block, included = output.new_block(DRAWS, chosen, np.arange(0)), np.ones((DRAWS, size), np.int8)
    draw_within(vectors, included, size, mixing, new_grid(), block, np.random.default_rng(0))

    unit, scalars = length[-1] / length[:-1], block.scalars
    beta, sigma = block.beta * unit, scalars[:, output.SIGMA] * length[-1]
    error = scalars[:, output.OFFSET] * sigma / np.sqrt(float(variable.constants["beta_weight"]))
    slopes = np.linalg.lstsq(vectors[:-1].T, vectors[-1], rcond=0)[0] * unit
    slopes *= mean_shrinkage(mixing, size, scalars[0, output.UNEXPLAINED], new_grid())
    exact = slopes, centre[-1] - slopes @ centre[:-1]
    return Draws(chosen, beta, centre[-1] + error - beta @ centre[:-1], sigma, exact)
