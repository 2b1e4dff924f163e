"""The Gaussian graphical model, under a prior with one normalizing constant for all graphs.

The precision matrix is K = diag(d) − W, where W holds the edges. For any W, the diagonals d that
make K positive definite correspond one to one with all positive variances diag(K⁻¹), because these
are the gradient of the strictly concave log det K. So the edges and the variances get independent
priors, and nothing is truncated. The density of d is the variances' times det(K⁻¹ ∘ K⁻¹).
"""

import functools
from typing import Any

import numpy as np
import pymc as pm
import pytensor.tensor as pt

from pymc_moms.backend.normalization.catalogue import declare_unnormalized
from pymc_moms.fit.record import ModelDescription, Unselected
from pymc_moms.fit.slabs import describe_family
from pymc_moms.priors.graphs import Tensor

VARIANCE_SHAPE = 5.0
"""Each standardized column's variance is Gamma with this shape and mean 1."""


def default_slab() -> Tensor:
    return pm.StudentT.dist(3, mu=0, sigma=0.5)


def describe(nodes: int) -> ModelDescription:
    prior = describe_family("gamma", [VARIANCE_SHAPE, 1 / VARIANCE_SHAPE])
    return ModelDescription(
        model=f"a Gaussian graphical model of {nodes} standardized nodes",
        priors=[Unselected(name="each node's variance", prior=prior)],
    )


def observe(weights: Tensor, standardized: np.ndarray) -> None:
    """Declare the diagonal and the centred cross-products, in the enclosing model."""
    diagonal = pm.CustomDist(
        "precision_diagonal",
        weights,
        logp=_log_prior,
        random=draw_diagonal,
        support_point=lambda rv, size, weights: 1 + pt.abs(weights).sum(axis=-1),
        signature="(p,p)->(p)",
        dims="node",
    )
    first, second = np.triu_indices(weights.type.shape[0], 1)
    partial = weights[first, second] / pt.sqrt(diagonal[first] * diagonal[second])
    pm.Deterministic("partial_correlation", partial, dims="pair")
    if (freedom := len(standardized) - 1) < 1:
        return
    scatter = pm.CustomDist(
        "scatter",
        weights,
        diagonal,
        logp=functools.partial(_log_likelihood, freedom=freedom),
        random=functools.partial(_draw_scatter, freedom=freedom),
        signature="(p,p),(p)->(p,p)",
        observed=standardized.T @ standardized,
    )
    declare_unnormalized(
        scatter,
        "is a Gaussian network's likelihood, which holds for standardized data and up to a "
        "constant, so it gives no marginal likelihood. Compare networks with moms.bayes_factor.",
    )


def _precision(weights: Tensor, diagonal: Tensor) -> Tensor:
    return pt.eye(weights.shape[0]) * diagonal - weights


def _half_log_determinant(factor: Tensor) -> Tensor:
    return pt.log(pt.diagonal(factor)).sum()


def _log_prior(diagonal: Tensor, weights: Tensor) -> Tensor:
    """The log prior density of the precision's diagonal, given the edges."""
    factor = pt.linalg.cholesky(_precision(weights, diagonal))
    root = pt.linalg.solve_triangular(factor, pt.eye(weights.shape[0]), lower=True)
    covariance = root.T @ root
    variances = pt.diagonal(covariance)
    density = ((VARIANCE_SHAPE - 1) * pt.log(variances) - VARIANCE_SHAPE * variances).sum()
    log_constant = VARIANCE_SHAPE * np.log(VARIANCE_SHAPE) - pt.gammaln(VARIANCE_SHAPE)
    density += weights.shape[0] * log_constant
    return _if_defined(density + 2 * _half_log_determinant(pt.linalg.cholesky(covariance**2)))


def _log_likelihood(scatter: Tensor, weights: Tensor, diagonal: Tensor, *, freedom: int) -> Tensor:
    """The Wishart log likelihood, up to a constant: the means have a flat prior."""
    precision = _precision(weights, diagonal)
    volume = freedom * _half_log_determinant(pt.linalg.cholesky(precision))
    return _if_defined(volume - 0.5 * (scatter * precision).sum())


def _if_defined(density: Tensor) -> Tensor:
    """Turn NaN, from a precision that is not positive definite, into a log density of -inf."""
    return pt.switch(pt.isnan(density), -np.inf, density)


def draw_diagonal(weights: np.ndarray, rng: Any = None, size: Any = None) -> np.ndarray:
    """Draw the variances, and find their diagonal by Newton's method.

    The objective is self-concordant, so steps damped in this way keep K positive definite.
    """
    variances = rng.gamma(VARIANCE_SHAPE, 1 / VARIANCE_SHAPE, len(weights))
    diagonal = 1 / variances + np.linalg.eigvalsh(weights)[-1]
    for _ in range(10_000):
        covariance = np.linalg.inv(np.diag(diagonal) - weights)
        excess = np.diag(covariance) - variances
        step = np.linalg.solve(covariance**2, excess)
        decrement = np.sqrt(abs(step @ excess))
        diagonal = diagonal + step / (1 + decrement)
        if decrement < 1e-6:
            break
    return diagonal


def _draw_scatter(
    weights: np.ndarray, diagonal: np.ndarray, rng: Any = None, size: Any = None, *, freedom: int
) -> np.ndarray:
    factor = np.linalg.cholesky(np.diag(diagonal) - weights)
    rows = np.linalg.solve(factor.T, rng.normal(size=(len(diagonal), freedom)))
    return rows @ rows.T
