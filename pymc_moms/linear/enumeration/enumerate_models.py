"""`linear.enumerate_models`: the exact posterior of the linear model, from every subset.

The subsets are split into independent tasks, whose results add up to the same whoever runs them.
"""

import functools
import math
import threading
from collections.abc import Callable
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np
import xarray as xr
from scipy.special import logit

from pymc_moms.common.checks import check_count, check_positive
from pymc_moms.common.tasks import Workers, progress, workers
from pymc_moms.evidence import store
from pymc_moms.evidence.closed_form import Mixing
from pymc_moms.fit.groups import Fit
from pymc_moms.linear import output
from pymc_moms.linear.draws import SIZE, draw_within
from pymc_moms.linear.enumeration import subsets
from pymc_moms.linear.enumeration.parts import Parts, Tree, tasks
from pymc_moms.linear.enumeration.reservoir import (
    KEY,
    LOG_BAYES_FACTOR,
    LOG_WEIGHT,
    UNEXPLAINED,
    Models,
    contents,
    largest,
)
from pymc_moms.linear.enumeration.stack import new_stack
from pymc_moms.linear.enumeration.subsets import REFERENCE, Sums
from pymc_moms.linear.enumeration.table import new_table
from pymc_moms.linear.problem import Options, Problem, define
from pymc_moms.mcmc.state.selection import pack

ALL_KEPT_UP_TO = 2**16
SAMPLE = 2**13
"""Of more models than ALL_KEPT_UP_TO, the best are stored, and a sample of this size."""
MODELS_PER_TASK = 2**21
_this_thread = threading.local()


class Result(NamedTuple):
    """The posterior sums over some models, the best of them, and a priority sample of them."""

    sums: Sums
    best: Models
    sample: Models

    @property
    def log_total(self) -> float:
        """The log of the sum of prior weight times Bayes factor."""
        return self.sums.scalars[REFERENCE] + math.log(self.sums.by_size.sum())


def enumerate_models(
    X: Any,
    y: Any = None,
    *,
    g: str | float = "jzs",
    inclusion: Any = 0.5,
    scale: float | None = None,
    a: float | None = None,
    max_size: int | None = None,
    always: Any = None,
    never: Any = None,
    groups: Any = None,
    requires: Any = None,
    weights: Any = None,
    heredity: bool = True,
    missing: str = "raise",
    data: Any = None,
    log_likelihood: bool = False,
    keep: int = 1000,
    draws: int = 1000,
    max_models: float = 2**32,
    cores: int | None = None,
    executor: Any = None,
    random_seed: int | np.random.Generator | None = 0,
    progressbar: bool = True,
) -> Fit:
    """The exact posterior of the linear model, over every allowed subset of the predictors.

    The intercept is always in, and it and the error variance have Jeffreys's prior.

    Parameters
    ----------
    X : DataFrame, array or str
        The predictors, one in each column; or a formula such as ``"y ~ a * b"``.
    y : Series, array or DataFrame, optional
        The response; or, after a formula, its data.
    g : {"jzs", "hyper-g", "hyper-g/n", "eb-local", "bic", "aic"} or float, default "jzs"
        The included coefficients are N(0, g σ² (Xγ'Xγ)⁻¹). This is a prior on g (Liang et al.,
        2008), local empirical Bayes, a criterion in place of the Bayes factor, or a fixed g.
    inclusion : float, array, dict or BetaBinomial, default 0.5
        Each term's prior probability of being in, before restrictions.
    scale : float, optional
        For ``"jzs"``, the Cauchy scale of the standardized effects: 1 by default, 0.354 in JASP.
    a : float, optional
        The parameter of the hyper-g priors, above 2; 3 by default.
    max_size : int, optional
        The most terms in a model, counting those that are always in.
    always : list, optional
        The terms that are in every model, by name or position.
    never : list, optional
        The terms that are in no model.
    groups : array or dict, optional
        Predictors that form one term: a label for each, or ``{"group": [members]}``.
    requires : dict, optional
        ``{term: [parents]}``: a term may be in only with its parents.
    weights : array or str, optional
        Row i has error variance σ² / weights[i]. With a formula, this may name a column.
    heredity : bool, default True
        In a formula, whether an interaction needs its lower-order terms.
    missing : {"raise", "drop"}, default "raise"
        Whether rows with missing values are refused or left out.
    data : DataFrame, optional
        A formula's data, as an alternative to passing them as `y`.
    log_likelihood : bool, default False
        Whether to store each row's log likelihood at each draw, for `arviz.loo`.
    keep : int, default 1000
        How many of the best models to store. Up to 65,536 models are all stored.
    draws : int, default 1000
        Independent posterior draws to add, in each of 4 chains. Intervals and predictions use
        them; probabilities, means and SDs do not.
    max_models : float, default 2**32
        A larger enumeration is refused. The default takes about three minutes on one core.
    cores : int, optional
        Threads to use; all cores by default.
    executor : concurrent.futures.Executor or Dask client, optional
        Runs the parts in place of the threads. The result is the same.
    random_seed : int or Generator, default 0
        The seed of the draws.
    progressbar : bool, default True
        Whether a long run shows its progress.

    Returns
    -------
    DataTree or InferenceData
        A fit of the type that `pm.sample` returns, for `summary` and the other results.

    Examples
    --------
    >>> fit = moms.linear.enumerate_models(*moms.datasets.diabetes())
    >>> print(moms.summary(fit).loc["S1", "pip"].round(4))
    0.6605
    """
    problem, rows = define(X, y if data is None else data, Options.among(locals()))
    keep, draws = check_count("keep", keep), check_count("draws", draws)
    output.check_memory(output.CHAINS, draws, problem.count, rows)
    log_count = problem.space.count()
    _check_count(log_count, max_models)

    tree, terms, columns = _arrange(problem)
    if (count := math.exp(log_count)) > MODELS_PER_TASK:
        tree = _with_reference(tree, problem.mixing, int(problem.space.always.sum()), count)
    everything = log_count <= math.log(ALL_KEPT_UP_TO) + 1e-9
    wanted = (1, round(count) + 1) if everything else (keep, SAMPLE + 1)
    with workers(executor, cores) as pool:
        run = functools.partial(_run_all, problem, pool, progressbar)
        result = run(tree, count, *wanted)
        models = _stored_models(problem, result, terms, everything)
        included, weight = models["included"].values.astype(bool), models["weight"].values
        if models["unexplained"].min() < 1e-12:
            closest = included[int(models["unexplained"].argmin("model"))]
            problem.refuse_perfect_fit(np.flatnonzero(closest[problem.space.term]))
        totals = _totals(problem, tree, result.sums, terms, columns)
        if result.sums.scalars[subsets.DEFICIENT] and len(columns) >= problem.mixing.rows:
            # With more columns than rows, dependent sets come to light only here.
            prior = run(tree._replace(prior_only=True, reference=-np.inf), count).sums
            totals["prior"].values[terms] = prior.inside / (prior.inside + prior.outside)
        log_bf = None if everything else _underflowed_bayes_factors(problem, result, totals, run)

    rng, chains = np.random.default_rng(random_seed), []
    for _ in range(output.CHAINS):
        chosen = included[rng.choice(len(weight), draws, p=weight)]
        batch = draw_within(problem.columns, chosen[:, problem.space.term], problem.mixing, rng)
        batch.scalars[:, SIZE] = chosen.sum(axis=1)
        chains.append([batch])
    fit = output.build_fit(problem, rows, chains, "enumeration", enumeration=totals, models=models)
    if log_bf is not None and not np.isnan(log_bf).all():
        store.write_terms(fit, "beta", log_bf, 0 * log_bf)
    return fit


def _check_count(log_count: float, most: float) -> None:
    if most != np.inf and log_count > math.log(check_positive("max_models", most)) + 1e-9:
        power = f"about 10^{log_count / math.log(10):.0f}"
        size = f"{round(math.exp(log_count)):,}" if log_count < 30 else power
        raise ValueError(
            f"There are {size} models (2^{log_count / math.log(2):.4g}), and `max_models` is "
            f"{most:,.0f}. Use linear.sample, which has no such limit; or set `max_size`; "
            "or raise `max_models`."
        )


def _underflowed_bayes_factors(
    problem: Problem, result: Result, totals: xr.Dataset, run: Callable[..., Result]
) -> np.ndarray:
    """Log Bayes factors of the terms so strong that the sum of the models without them underflows.

    Those models are enumerated again, on their own. The other terms get NaN.
    """
    space, prior = problem.space, totals["prior"].values
    log_bf = np.full(len(prior), np.nan)
    for term in np.flatnonzero((totals["outside"].values < 1e-250) & (prior < 1)).tolist():
        log_odds = space.log_odds.copy()
        log_odds[[term, *space.implied(term, False)]] = -np.inf
        without = replace(space, log_odds=log_odds)
        # Only the total is wanted, so every model is too light for the moments.
        tree = _arrange(replace(problem, space=without))[0]._replace(negligible=np.inf)
        log_odds_in = result.log_total - run(tree, math.exp(without.count())).log_total
        log_bf[term] = log_odds_in - logit(prior[term])
    return log_bf


def _totals(
    problem: Problem, tree: Tree, sums: Sums, terms: np.ndarray, columns: np.ndarray
) -> xr.Dataset:
    """The exact inclusion probabilities and moments, in the user's order and units."""
    space, total, count = problem.space, sums.by_size.sum(), len(problem.space.names)
    inside, outside, pairs = np.zeros(count), np.ones(count), np.zeros((count, count))
    both = sums.inside + sums.outside
    inside[terms], outside[terms] = sums.inside / both, sums.outside / both
    pairs[np.ix_(terms, terms)] = sums.pairs.reshape(len(terms), len(terms)) / total

    # An excluded coefficient is 0, which lies `shift` below the sums' origin.
    absent = outside[space.term[columns]]
    first = sums.first / total - absent * tree.shift
    second = sums.second / total + absent * tree.shift**2
    mean, sd = np.zeros((2, problem.count))
    mean[columns], sd[columns] = tree.shift + first, np.sqrt(np.maximum(second - first**2, 0.0))
    mean *= problem.unit
    return output.enumeration_group(
        problem.labels,
        prior=space.marginal.copy(),
        inside=inside,
        outside=outside,
        pairs=pairs + pairs.T + np.diag(inside),
        by_size=np.pad(sums.by_size / total, (0, count - len(terms))),
        mean=mean,
        sd=sd * problem.unit,
        intercept=problem.centre[-1] - mean @ problem.centre[:-1],
        count=int(sums.scalars[subsets.MODELS]),
    )


def _stored_models(
    problem: Problem, result: Result, terms: np.ndarray, everything: bool
) -> xr.Dataset:
    """The stored models, best first. Sums weighted by `weight` estimate sums over all models."""
    (masks, values), best, log_total = result.sample, result.best, result.log_total
    # In a priority sample, a model weighs at least the key of the first that was left out.
    threshold = values[:, KEY].min() if not everything and len(values) > SAMPLE else -np.inf
    weight = np.exp(np.maximum(values[:, LOG_WEIGHT], threshold) - log_total)
    weight *= values[:, KEY] > threshold
    if not everything:
        # The best models stand for themselves, and the sample for the others.
        rest = (values[:, LOG_WEIGHT] < best.values[:, LOG_WEIGHT].min()) & (weight > 0)
        own = np.exp(best.values[:, LOG_WEIGHT] - log_total)
        scale = max(1 - own.sum(), 0.0) / max(weight[rest].sum(), 1e-300)
        weight = np.r_[own, weight[rest] * scale]
        masks, values = np.vstack([best.masks, masks[rest]]), np.vstack([best.values, values[rest]])
    order = np.lexsort((*masks.T, -values[:, LOG_WEIGHT]))
    bits = np.unpackbits(masks[order].astype("<i8").view(np.uint8), axis=1, bitorder="little")
    included = np.zeros((len(order), len(problem.space.names)), np.int8)
    included[:, terms] = bits[:, : len(terms)]
    return output.models_group(
        included,
        ranked=len(values if everything else best.values),
        probability=np.exp(values[order, LOG_WEIGHT] - log_total),
        log_bf=values[order, LOG_BAYES_FACTOR],
        unexplained=values[order, UNEXPLAINED],
        weight=weight[order] / weight.sum(),
    )


def _arrange(problem: Problem) -> tuple[Tree, np.ndarray, np.ndarray]:
    """The tree of subsets to enumerate, and the original number of each term and column in it."""
    space = problem.space
    possible = np.flatnonzero(space.log_odds > -np.inf)
    order = sorted(possible, key=lambda t: (not space.always[t], len(space.ancestors[t])))
    terms, most_terms = np.array(order, int), np.flatnonzero(np.isfinite(space.size_weight))[-1]
    place = np.full(len(space.names), len(terms))
    place[terms] = np.arange(len(terms))
    columns = np.argsort(place[space.term], kind="stable")[: space.width[terms].sum()]
    vectors = problem.columns[np.r_[columns, -1]]
    tree = Tree(
        columns=np.ascontiguousarray(vectors),
        noise=problem.noise[columns],
        shift=_certain_slopes(vectors, problem.mixing.rows),
        starts=np.cumsum([0, *space.width[terms]]),
        parents=pack([place[space.parents[t]].tolist() for t in terms]),
        log_odds=np.where(space.always, 0.0, space.log_odds)[terms],
        size_weight=space.size_weight,
        hashes=np.random.default_rng(0).integers(2**63, size=len(terms)),
        max_terms=int(min(len(terms), problem.largest, most_terms)),
        max_columns=min(problem.largest, len(columns)),
    )
    return tree, terms, columns


def _certain_slopes(vectors: np.ndarray, rows: int) -> np.ndarray:
    """The full model's slopes where they are over 100 standard errors from 0, and 0 elsewhere."""
    if not 0 < len(vectors) - 1 <= rows - 2:
        return np.zeros(len(vectors) - 1)
    inverse = np.linalg.pinv(vectors[:-1].T)
    slopes = inverse @ vectors[-1]
    error = np.linalg.norm(vectors[-1] - slopes @ vectors[:-1]) * np.linalg.norm(inverse, axis=1)
    return np.where(np.abs(slopes) * math.sqrt(rows - len(vectors)) > 100 * error, slopes, 0.0)


def _with_reference(tree: Tree, mixing: Mixing, always: int, count: float) -> Tree:
    """The tree with the weight of the best small model, from a quick pilot enumeration.

    Every task can then skip the moments of models that together weigh under 1e-9 of the best.
    """
    depth, free = always, len(tree.log_odds) - always
    deepest, most_models = min(tree.max_terms, always + 6), min(count / 100, 2e5)
    while depth < deepest and math.comb(free, depth + 1 - always) < most_models:
        depth += 1
    small = tree._replace(max_terms=depth, negligible=np.inf)
    results = (_run_task(small, mixing, each) for each in tasks(small, always, most_models, np.inf))
    reference = max(each.sums.scalars[REFERENCE] for each in results)
    return tree._replace(reference=reference, negligible=1e-9 / count)


def _run_task(tree: Tree, mixing: Mixing, parts: Parts, best: int = 1, sample: int = 1) -> Result:
    """Enumerate some parts, keeping `best` models and a sample of `sample`."""
    # Each thread has its own table of Bayes factors, which its tasks fill between them.
    if getattr(_this_thread, "key", None) != (key := (mixing, tree.max_columns)):
        _this_thread.key, _this_thread.table = key, new_table(*key)
    out = subsets.new_output(tree, best, sample)
    subsets.walk(tree, _this_thread.table, new_stack(tree, parts), parts, out)
    return Result(out.sums, contents(out.best, best), contents(out.sample, sample))


def _run_all(
    problem: Problem,
    pool: Workers,
    progressbar: bool,
    tree: Tree,
    count: float,
    best: int = 1,
    sample: int = 1,
) -> Result:
    """Enumerate the tree's `count` models in parallel, and add up the tasks in a fixed order."""
    divided = tasks(tree, int(problem.space.always.sum()), count, MODELS_PER_TASK)
    arguments, total = ((tree, problem.mixing, parts, best, sample) for parts in divided), None
    with progress("Enumerating", count, progressbar and count > MODELS_PER_TASK) as advance:
        for result in pool.map(_run_task, arguments):
            total = result if total is None else _combine(total, result, best, sample)
            advance(result.sums.scalars[subsets.MODELS])
    assert total is not None
    return total


def _combine(one: Result, other: Result, best: int, sample: int) -> Result:
    """The result of two tasks together, in units of the larger reference weight."""
    references = np.array([each.sums.scalars[REFERENCE] for each in (one, other)])
    factors = np.exp(references - references.max()) if references.max() > -np.inf else np.zeros(2)
    totals = [factors[0] * a + factors[1] * b for a, b in zip(one.sums[:-1], other.sums[:-1])]
    scalars = one.sums.scalars + other.sums.scalars
    scalars[REFERENCE] = references.max()
    top = largest([one.best, other.best], best)
    drawn = largest([one.sample, other.sample], sample)
    return Result(Sums._make([*totals, scalars]), top, drawn)
