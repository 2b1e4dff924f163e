"""Moves for a product of latent scores and loadings, along which the likelihood hardly changes.

Updating scores and loadings in turn crawls along these directions, and never crosses to a mode in
which a factor has changed sign. So these moves reflect, rescale and shear whole factors. Each is a
linear map drawn with the same chance as its inverse, and the Hastings factor is its Jacobian (Liu
and Sabatti, 2000). None changes which loadings are in.
"""

import math
from typing import NamedTuple

import numpy as np

from pymc_moms.mcmc.state.target import Target, evaluate, settle
from pymc_moms.numerics.acceptance import accept
from pymc_moms.numerics.jit import inline, kernel, routine

ROUNDS = 2


class Product(NamedTuple):
    """The positions in a point of one product's loadings and scores, with a row for each factor."""

    loadings: np.ndarray
    scores: np.ndarray


@routine
def factor_rotation(
    target: Target, products: np.ndarray, support: np.ndarray, rng: np.random.Generator
) -> None:
    """Move the factors of each product. `support` has the two ends of each slab.

    `products` holds, for each in turn: its numbers of factors, items and people, and its positions.
    """
    at = 0
    while at < len(products):
        factors, items, people = products[at], products[at + 1], products[at + 2]
        middle, end = at + 3 + factors * items, at + 3 + factors * (items + people)
        loadings = products[at + 3 : middle].reshape((factors, items))
        scores = products[middle:end].reshape((factors, people))
        _move_factors(target, Product(loadings, scores), support, rng)
        at = end


@kernel
def _move_factors(
    target: Target, product: Product, support: np.ndarray, rng: np.random.Generator
) -> None:
    """Try to reflect each factor, and then to rescale each and to shear each pair."""
    factors, step = len(product.scores), 2.0 / math.sqrt(product.scores.shape[1])
    for factor in range(factors):
        if _reflect(target, product, factor, support):
            settle(target, accept(evaluate(target), False, rng))
    for _ in range(ROUNDS):
        for factor in range(factors):
            for other in range(factors):
                size, log_jacobian = step * rng.standard_normal(), 0.0
                if other == factor:
                    log_jacobian = _stretch(target, product, factor, 0.8 * size)
                else:
                    _shear(target, product, factor, other, size)
                settle(target, accept(evaluate(target) + log_jacobian, False, rng))


@inline
def _has_either_sign(value: float, support: np.ndarray, j: int) -> bool:
    """Whether both the value and its negative lie in the slab, so that reflecting is reversible."""
    return abs(value) < min(-support[0, j], support[1, j])


@inline
def _reflect(target: Target, product: Product, factor: int, support: np.ndarray) -> bool:
    """Change a factor's sign against its anchors, the loadings whose sign is fixed.

    A factor without one stays as it is: its two signs are alike, and mixing them helps nobody.
    """
    anchored = False
    for j in product.loadings[factor]:
        anchored |= target.point[j] != 0 and not _has_either_sign(target.point[j], support, j)
    if anchored:
        for j in product.loadings[factor]:
            if _has_either_sign(target.point[j], support, j) and target.point[j] != 0:
                target.trial[j] = -target.point[j]
        for i in product.scores[factor]:
            target.trial[i] = -target.point[i]
    return anchored


@inline
def _stretch(target: Target, product: Product, factor: int, log_size: float) -> float:
    """Scale a factor's loadings up and its scores down. Returns the log Jacobian."""
    size, scaled = math.exp(log_size), -product.scores.shape[1]
    for j in product.loadings[factor]:
        target.trial[j] *= size
        scaled += target.point[j] != 0
    for i in product.scores[factor]:
        target.trial[i] /= size
    return scaled * log_size


@inline
def _shear(target: Target, product: Product, factor: int, other: int, size: float) -> None:
    """Mix another factor's loadings into this one's, and take that back through the scores."""
    for j, source in zip(product.loadings[factor], product.loadings[other]):
        if target.point[j] != 0:
            target.trial[j] += size * target.point[source]
    for i, source in zip(product.scores[other], product.scores[factor]):
        target.trial[i] -= size * target.point[source]
