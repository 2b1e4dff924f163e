"""Random intercepts and slopes, with LKJ priors on correlations (Lewandowski et al., 2009)."""

from collections.abc import Sequence
from typing import Any

import numpy as np
import pymc as pm
import pytensor.tensor as pt
from pymc.distributions.shape_utils import change_dist_size

from pymc_moms.fit.record import Unselected
from pymc_moms.formula.coding import RandomTerm
from pymc_moms.priors.slab import describe_prior

LKJ_ETA = 2


def variable_name(term: RandomTerm) -> str:
    return f"u_{term.name}".replace("/", "_")


def describe_random_term(term: RandomTerm, sd_prior: Any) -> Unselected:
    """A grouping's effects and their prior in words, for `report`."""
    slopes = [each for each in term.effects if each != "intercept"]
    parts = ["intercepts"] * ("intercept" in term.effects)
    parts += [f"slopes of standardized {', '.join(slopes)}"] * bool(slopes)
    prior = describe_prior(sd_prior)
    if max(term.blocks) > 1:
        within = " within each bracket" * (len(term.blocks) > 1)
        prior += f", and their correlations{within} an LKJ({LKJ_ETA}) prior"
    return Unselected(
        name=f"random {' and '.join(parts)} by {term.name} ({len(term.levels):,} levels)",
        spread="their SD" + "s" * (len(term.effects) > 1),
        variable=f"{variable_name(term)}_sd",
        prior=prior,
    )


def _is_well_measured(term: RandomTerm, response: np.ndarray) -> bool:
    """Whether the levels' means differ by far more than their noise.

    NUTS then prefers the centred form of the prior. The posterior is the same in either.
    """
    rows = np.bincount(term.codes)
    means = np.bincount(term.codes, response) / rows
    between = rows @ (means - response.mean()) ** 2 / (len(rows) - 1)
    within = np.sum((response - means[term.codes]) ** 2) / max(len(response) - len(rows), 1)
    return bool(len(rows) < len(response) and between > (2.5 + 30 / len(rows)) * within)


def add_random_term(term: RandomTerm, sd_prior: Any, spread: float, response: np.ndarray) -> Any:
    """Declare one grouping's effects, and return their share of the predictor."""
    model, name = pm.modelcontext(None), variable_name(term)
    levels, effects = f"{name}_level", f"{name}_effect"
    model.add_coord(levels, term.levels)
    if len(term.effects) == 1:
        sd = model.register_rv(change_dist_size(sd_prior, ()), f"{name}_sd")
        intercept_only = term.effects == ["intercept"]
        if intercept_only and 0.1 < spread < 10 and _is_well_measured(term, response):
            values = pm.Normal(name, 0, sd, dims=levels)
        else:
            values = pm.Deterministic(name, sd * pm.Normal(f"{name}_raw", dims=levels), dims=levels)
        return values[term.codes] if intercept_only else values[term.codes] * term.matrix[:, 0]

    factor = _add_factor(term, sd_prior)
    raw = pm.Normal(f"{name}_raw", dims=(levels, effects))
    values = pm.Deterministic(name, raw @ factor.T, dims=(levels, effects))
    return pt.sum(values[term.codes] * term.matrix, axis=1)


def add_random_contrasts(term: RandomTerm, sd_prior: Any, root: np.ndarray, dim: str) -> Any:
    """Declare a grouping's effects on several predictors, correlated by `root` @ `root`.T."""
    model, name = pm.modelcontext(None), variable_name(term)
    levels, effects = f"{name}_level", f"{name}_effect"
    model.add_coord(levels, term.levels)
    if len(term.effects) == 1:
        sd = model.register_rv(change_dist_size(sd_prior, ()), f"{name}_sd")
        raw = pm.Normal(f"{name}_raw", dims=(levels, dim))
        values = pm.Deterministic(name, sd * raw @ root.T, dims=(levels, dim))
        return values[term.codes] * term.matrix
    factor, dims = _add_factor(term, sd_prior), (levels, effects, dim)
    raw = pm.Normal(f"{name}_raw", dims=dims)
    values = raw.reshape((len(term.levels), -1)) @ pt.linalg.kron(factor, root).T
    values = pm.Deterministic(name, values.reshape(raw.shape), dims=dims)
    return pt.sum(values[term.codes] * term.matrix[..., None], axis=1)


def _add_factor(term: RandomTerm, sd_prior: Any) -> Any:
    """Declare the covariance of a grouping's effects, and return its Cholesky factor."""
    name = variable_name(term)
    pm.modelcontext(None).add_coord(effects := f"{name}_effect", term.effects)
    suffixes = [f"_{k}" for k in range(len(term.blocks))] if term.blocks[1:] else [""]
    blocks = [_add_block(name, end, size, sd_prior) for end, size in zip(suffixes, term.blocks)]
    factors, correlations, sds = zip(*blocks)
    pm.Deterministic(f"{name}_sd", pt.concatenate(sds), dims=(effects,))
    if max(term.blocks) > 1:
        pm.Deterministic(f"{name}_correlation", _block_diagonal(correlations, term.blocks))
    return _block_diagonal(factors, term.blocks)


def _add_block(name: str, suffix: str, size: int, sd_prior: Any) -> tuple[Any, Any, Any]:
    """The Cholesky factor, correlations and SDs of effects that are correlated with each other."""
    if size == 1:
        sd = pm.modelcontext(None).register_rv(change_dist_size(sd_prior, ()), f"{name}_sd{suffix}")
        return sd[None, None], pt.ones((1, 1)), sd[None]
    label, sds = f"{name}_factor{suffix}", change_dist_size(sd_prior, (size,))
    return pm.LKJCholeskyCov(label, n=size, eta=LKJ_ETA, sd_dist=sds, store_in_trace=False)


def _block_diagonal(blocks: Sequence[Any], sizes: list[int]) -> Any:
    if len(blocks) == 1:
        return blocks[0]
    matrix = pt.zeros((sum(sizes), sum(sizes)))
    for block, end, size in zip(blocks, np.cumsum(sizes), sizes):
        matrix = matrix[end - size : end, end - size : end].set(block)
    return matrix
