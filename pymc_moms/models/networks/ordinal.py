"""The ordinal Markov random field of Marsman, van den Bergh and Haslbeck (2025).

Node i takes category c with a probability proportional to exp(μ_ic + c r_i), where μ_i0 = 0 and the
rest score r_i sums the other nodes' categories times their edges.
"""

import functools
from typing import Any

import numpy as np
import pymc as pm
import pytensor.tensor as pt
from pytensor.gradient import disconnected_grad
from scipy.special import logit

from pymc_moms.backend.normalization.catalogue import declare_unnormalized
from pymc_moms.fit.record import ModelDescription, Unselected
from pymc_moms.fit.slabs import describe_family
from pymc_moms.priors.graphs import Tensor

GIBBS_SWEEPS = 100
HIGHEST_DEGREE = 6
"""The top category up to which `_as_polynomial` is safe. Beyond, exp(threshold) may underflow."""


def default_slab() -> Tensor:
    return pm.Cauchy.dist(0, 2.5)


def describe(nodes: int) -> ModelDescription:
    prior = describe_family("beta", [0.5, 0.5])
    return ModelDescription(
        model=f"an ordinal Markov random field of {nodes} nodes, by pseudo-likelihood",
        priors=[Unselected(name="the logistic function of each threshold", prior=prior)],
    )


def observe(weights: Tensor, codes: np.ndarray, levels: dict[str, list[str]]) -> None:
    """Declare the thresholds and the answers, in the enclosing model."""
    model, tops = pm.modelcontext(None), tuple(len(each) - 1 for each in levels.values())
    model.add_coord("step", [f"{name}, {c}" for name, each in levels.items() for c in each[1:]])
    counts = [np.bincount(column, minlength=top + 1) + 0.5 for column, top in zip(codes.T, tops)]
    start = np.concatenate([np.log(each[1:] / each[0]) for each in counts])
    threshold = pm.CustomDist(
        "threshold",
        logp=_log_prior,
        random=_draw_thresholds,
        support_point=lambda *_: pt.as_tensor(start),
        dims="step",
    )
    if len(codes) == 0:
        return
    answers = pm.CustomDist(
        "answers",
        weights,
        threshold,
        np.zeros(len(codes), "int8"),  # A signature can take a length only from a parameter.
        logp=functools.partial(log_pseudolikelihood, tops=tops),
        random=functools.partial(draw_answers, tops=tops),
        signature="(p,p),(s),(n)->(n,p)",
        dtype="int64",
        observed=codes,
    )
    declare_unnormalized(
        answers,
        "has a pseudo-likelihood, which is no density of the data, so it gives no marginal "
        "likelihood. Compare networks with moms.bayes_factor.",
    )


def _log_prior(threshold: Tensor) -> Tensor:
    """The log density of a threshold whose logistic function is Beta(1/2, 1/2)."""
    return 0.5 * threshold - pt.softplus(threshold) - np.log(np.pi)


def _draw_thresholds(rng: Any = None, size: Any = None) -> np.ndarray:
    return logit(rng.beta(0.5, 0.5, size))


def _positions(tops: tuple[int, ...]) -> np.ndarray:
    """By category and node, an index into [absent category, category 0, *thresholds]."""
    table = np.zeros((max(tops) + 1, len(tops)), int)
    for node, (top, end) in enumerate(zip(tops, 2 + np.cumsum(tops))):
        table[: top + 1, node] = [1, *range(end - top, end)]
    return table


def log_pseudolikelihood(
    answers: Tensor, weights: Tensor, threshold: Tensor, rows: Tensor, *, tops: tuple[int, ...]
) -> Tensor:
    """The log pseudo-likelihood (Besag, 1975). `tops` is each node's top category."""
    node = np.repeat(np.arange(len(tops)), tops)
    category = np.concatenate([np.arange(1, top + 1) for top in tops])
    chosen = pt.eq(answers[:, node], category).sum(axis=0)
    scores = answers.astype("float64")
    linear = (chosen * threshold).sum() + (scores.T @ scores * weights).sum()

    patterns, repeats = pt.unique(scores, return_counts=True, axis=0)
    normalize = _as_polynomial if max(tops) <= HIGHEST_DEGREE else _term_by_term
    normalizer = normalize(patterns @ weights, threshold, tops)
    return linear - (repeats.astype("float64")[:, None] * normalizer).sum()


def _as_polynomial(rest: Tensor, threshold: Tensor, tops: tuple[int, ...]) -> Tensor:
    """The log normalizers. Each is a polynomial in exp(r), and so costs one exponential.

    Before it can overflow, r is 100 or more, and only the top category still counts.
    """
    factors, degree = pt.concatenate([[0.0, 1.0], pt.exp(threshold)]), np.array(tops, float)
    capped = pt.switch(rest > 600 / degree, 600 / degree, rest)
    coefficients, ratio = [factors[each] for each in _positions(tops)[::-1]], pt.exp(capped)
    polynomial = functools.reduce(lambda total, each: total * ratio + each, coefficients)
    return pt.log(polynomial) + degree * (rest - capped)


def _term_by_term(rest: Tensor, threshold: Tensor, tops: tuple[int, ...]) -> Tensor:
    """The log normalizers by log-sum-exp, which is slower but safe for many categories."""
    table = pt.concatenate([[-1e300, 0.0], threshold])[_positions(tops)]
    logits = table[:, None, :] + np.arange(max(tops) + 1.0)[:, None, None] * rest
    largest = disconnected_grad(logits.max(axis=0))
    return largest + pt.log(pt.exp(logits - largest).sum(axis=0))


def draw_answers(
    weights: np.ndarray,
    threshold: np.ndarray,
    rows: np.ndarray,
    rng: Any = None,
    size: Any = None,
    *,
    tops: tuple[int, ...],
) -> np.ndarray:
    """Simulate each row by its own Gibbs chain, started from uniform answers."""
    table = np.r_[-np.inf, 0.0, np.ravel(threshold)][_positions(tops)]
    weights, steps = np.reshape(weights, (len(tops),) * 2), np.arange(len(table))[:, None]
    answers = rng.integers(np.add(tops, 1), size=(rows.size, len(tops))).astype(float)
    for _ in range(GIBBS_SWEEPS):
        for node in range(len(tops)):
            logits = table[:, node, None] + steps * (answers @ weights[node])
            below = np.exp(logits - logits.max(axis=0)).cumsum(axis=0)
            answers[:, node] = (below < rng.random(rows.size) * below[-1]).sum(axis=0)
    return answers.astype(np.int64)
