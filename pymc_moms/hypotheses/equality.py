"""The Bayes factor against each of many contrasts being 0, by the Savage-Dickey density ratio."""

import functools
from typing import Any

import numpy as np

from pymc_moms.evidence.estimates import UNKNOWN, Estimate, LazyEstimate
from pymc_moms.evidence.estimator import Unreliable
from pymc_moms.fit.groups import Fit
from pymc_moms.hypotheses.distributions import Distributions, distributions
from pymc_moms.hypotheses.parameters import Parameters
from pymc_moms.hypotheses.regions import ANY, NONZERO, Contrasts, Region, RuledOut


def equality_log_bf(
    fit: Fit, variable: str, contrasts: np.ndarray, *, model: Any = None, random_seed: Any = None
) -> tuple[np.ndarray, np.ndarray]:
    """For each row c of `contrasts`, the log Bayes factor against c'β = 0, and its error.

    β is the flattened `variable`. Both hypotheses are of the models in which c'β is not identically
    0. Under a g-prior the density is that of c'β / σ, so that both have the same prior for σ. Both
    numbers are NaN where no model has the contrast, and the error is infinite where no estimate can
    be trusted.
    """
    parameters, matrix = Parameters(fit), np.atleast_2d(np.asarray(contrasts, float))
    if matrix.shape[1] != (count := parameters.values(variable).shape[1]):
        raise ValueError(f"`contrasts` has {matrix.shape[1]} columns, and {variable!r} {count}.")
    log_bf, error = np.full((2, len(matrix)), np.nan)
    if not len(used := np.flatnonzero(matrix.any(axis=0))):
        return log_bf, error
    elements = [(variable, j) for j in used.tolist()]
    rows = Contrasts(elements, matrix[:, used], np.zeros(len(matrix)))
    try:
        with distributions(parameters, rows, model, None, None, random_seed) as both:
            for row in range(len(matrix)):
                present = Region(np.where(np.arange(len(matrix)) == row, NONZERO, ANY))
                if both.support.resolve([present], ()):
                    found = _estimate(both, present, row)
                    log_bf[row], error[row] = found.value, found.error
    except Unreliable:
        error[:] = np.inf
    return log_bf, error


def _estimate(both: Distributions, present: Region, row: int) -> Estimate:
    try:
        both.refine(lazy := _log_bf(both, present, row), None)
    except (RuledOut, Unreliable):
        return UNKNOWN
    return lazy()


def _log_bf(both: Distributions, present: Region, row: int) -> LazyEstimate:
    parts = [
        each.log_measure([region], both.work)
        for each in (both.prior, both.posterior)
        for region in (present._replace(dense=(row,)), present)
    ]
    return functools.partial(_ratio, *parts)


def _ratio(*parts: LazyEstimate) -> Estimate:
    prior_density, prior_mass, density, mass = (each() for each in parts)
    return (prior_density - prior_mass) - (density - mass)
