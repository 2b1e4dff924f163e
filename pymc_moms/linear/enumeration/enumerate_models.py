"""The exact posterior, by visiting every model."""

import functools
import math
from dataclasses import replace
from typing import Any

import numpy as np
import xarray as xr
from scipy.special import logit

from pymc_moms.common import tasks as parallel
from pymc_moms.common.checks import check_count, check_positive
from pymc_moms.evidence.closed_form import new_grid
from pymc_moms.fit import bayes_factors
from pymc_moms.fit.groups import Fit
from pymc_moms.linear import output
from pymc_moms.linear.enumeration import reservoir, tasks
from pymc_moms.linear.enumeration.exact_draws import draw_within
from pymc_moms.linear.enumeration.subsets import DEFICIENT, MODELS, REFERENCE, Tree
from pymc_moms.linear.problem import Options, Problem, define

ALL_KEPT_UP_TO = 2**16
SAMPLE = 2**13
CHAINS = 4


def enumerate_models(
    X: Any,
    y: Any = None,
    *,
    g: Any = "jzs",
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
    random_seed: Any = 0,
    progressbar: bool = True,
) -> Fit:
    """The exact posterior of the linear model, over every allowed subset of the predictors.

    The intercept is always in, and it and the error variance have Jeffreys's prior.

    Parameters
    ----------
    X, y : table and column, or formula and table
        The predictors and the response; or a formula such as ``"y ~ a * b"`` and its data, which
        may also be passed as `data`.
    g : {"jzs", "hyper-g", "hyper-g/n"} or float
        The included coefficients are N(0, g σ² (Xγ'Xγ)⁻¹). This is g, or its prior.
    inclusion : float, array, dict or BetaBinomial
        Each term's prior probability of being in, before restrictions.
    keep : int
        How many of the best models to store. Up to 65,536 models are all stored.
    draws : int
        Independent posterior draws to add, in each of 4 chains. Intervals and predictions use
        them; probabilities, means and SDs do not.
    log_likelihood : bool
        Whether to store each row's log likelihood at each draw, for `arviz.loo`.
    max_models : float
        A larger enumeration is refused. The default takes several minutes.
    cores : int, optional
        Threads to use; all cores by default.
    executor : concurrent.futures.Executor or Dask client, optional
        Runs the parts in place of the threads. The result is the same.
    random_seed : int or Generator
        For the draws.
    progressbar : bool
        Whether a long run shows its progress.

    Other Parameters
    ----------------
    scale : float
        For ``"jzs"``: the Cauchy scale of the standardized effects. 1, or 0.354 as in JASP.
    a : float
        For the hyper-g priors; 3 by default.
    max_size, always, never, groups, requires
        Restrictions on the models, as for `SpikeSlab`.
    heredity : bool
        In a formula, whether an interaction needs its lower-order terms. True by default.
    weights : column, or its name in the data
        Row i has error variance σ² / weights[i].
    missing : {"raise", "drop"}
        Whether rows with missing values are refused or left out.

    Returns
    -------
    A fit of the type that `pm.sample` returns, for `summary` and the other results.

    Examples
    --------
    >>> fit = moms.linear.enumerate_models(*moms.datasets.diabetes())
    >>> print(moms.summary(fit).loc["S1", "pip"].round(4))
    0.6605
    """
    problem, rows = define(X, y if data is None else data, Options.among(locals()))
    keep, draws = check_count("keep", keep), check_count("draws", draws)
    output.check_memory(CHAINS, draws, problem.count, rows)
    log_count = problem.space.count()
    if (
        max_models != np.inf
        and log_count > math.log(check_positive("max_models", max_models)) + 1e-9
    ):
        size = (
            f"{round(math.exp(log_count)):,}"
            if log_count < 30
            else f"about 10^{log_count / math.log(10):.0f}"
        )
        raise ValueError(
            f"There are {size} models (2^{log_count / math.log(2):.4g}), and `max_models` is "
            f"{max_models:,.0f}. Use linear.sample, which has no such limit; or set `max_size`; "
            "or raise `max_models`."
        )

    tree, terms, columns = tasks.arrange(problem)
    if (count := math.exp(log_count)) > tasks.MODELS_PER_TASK:
        tree = tasks.with_head_start(tree, problem.mixing, int(problem.space.always.sum()), count)
    everything = log_count <= math.log(ALL_KEPT_UP_TO) + 1e-9
    wanted = (1, round(count) + 1) if everything else (keep, SAMPLE + 1)
    with parallel.workers(executor, cores) as pool:
        run = functools.partial(_run, problem, pool, count, progressbar)
        result, prior = run(tree, wanted), None
        if result.sums.scalars[DEFICIENT] and len(columns) >= problem.mixing.rows:
            # With more columns than rows, dependent sets come to light only here.
            prior = run(tree._replace(prior_only=True, reference=-np.inf), (1, 1)).sums

    models = _models(problem, result, terms, everything)
    included = models["included"].values.astype(bool)
    if models["unexplained"].min() < 1e-12:
        problem.refuse_perfect_fit(
            np.flatnonzero(included[int(models["unexplained"].argmin("model"))][problem.space.term])
        )
    exact = _exact(problem, tree, result, terms, columns)
    if prior is not None:
        exact["prior"].values[terms] = prior.inside / (prior.inside + prior.outside)

    rng = np.random.default_rng(random_seed)
    chains = [
        [_draw(problem, included, models["weight"].values, draws, rng)] for _ in range(CHAINS)
    ]
    extra = {"enumeration": exact, "models": models}
    fit = output.build_fit(problem, rows, chains, "enumeration", extra)
    if not everything:
        with parallel.workers(executor, cores) as pool:
            _supply_beyond_range(fit, problem, exact, _log_total(result), pool, progressbar)
    return fit


def _log_total(result: tasks.Result) -> float:
    return result.sums.scalars[REFERENCE] + math.log(result.sums.by_size.sum())


def _supply_beyond_range(
    fit: Fit, problem: Problem, exact: xr.Dataset, log_total: float, pool: Any, progressbar: bool
) -> None:
    """Enumerate apart the models that lack a term so strong that their sum has underflowed."""
    space, prior = problem.space, exact["prior"].values
    log_bf = np.full(len(prior), np.nan)
    for t in np.flatnonzero((exact["outside"].values < 1e-250) & (prior < 1)):
        lacking = [other == t or t in older for other, older in enumerate(space.ancestors)]
        without = replace(space, log_odds=np.where(lacking, -np.inf, space.log_odds))
        tree, count = tasks.arrange(replace(problem, space=without))[0], math.exp(without.count())
        # Only the total is wanted, so every model is too light for the moments.
        result = _run(problem, pool, count, progressbar, tree._replace(negligible=np.inf), (1, 1))
        log_bf[t] = log_total - _log_total(result) - logit(prior[t])
    if not np.isnan(log_bf).all():
        bayes_factors.write_terms(fit, "beta", log_bf, 0 * log_bf)


def _run(
    problem: Problem,
    pool: Any,
    count: float,
    progressbar: bool,
    tree: Tree,
    wanted: tuple[int, int],
) -> tasks.Result:
    parts = tasks.split(tree, int(problem.space.always.sum()))
    results = pool.map(tasks.run, ((tree, problem.mixing, *part, *wanted) for part in parts))
    total = None
    with parallel.progress(
        "Enumerating", count, progressbar and count > tasks.MODELS_PER_TASK
    ) as advance:
        for result in results:
            total = result if total is None else tasks.combine(total, result, *wanted)
            advance(result.sums.scalars[MODELS])
    assert total is not None
    return total


def _exact(
    problem: Problem, tree: Tree, result: tasks.Result, terms: np.ndarray, columns: np.ndarray
) -> xr.Dataset:
    space, sums = problem.space, result.sums
    total, count = sums.by_size.sum(), len(space.names)
    inside, outside, pairs = np.zeros(count), np.ones(count), np.zeros((count, count))
    inside[terms], outside[terms] = (
        each / (sums.inside + sums.outside) for each in (sums.inside, sums.outside)
    )
    pairs[np.ix_(terms, terms)] = sums.pairs.reshape(len(terms), len(terms)) / total

    # An excluded coefficient is 0, which lies `shift` below the sums' origin.
    absent = outside[space.term[columns]]
    first = sums.first / total - absent * tree.shift
    second = sums.second / total + absent * tree.shift**2
    mean, sd = np.zeros((2, problem.count))
    mean[columns], sd[columns] = tree.shift + first, np.sqrt(np.maximum(second - first**2, 0.0))
    mean *= problem.unit
    variables = {
        "prior": ("beta_group", space.marginal.copy()),
        "inside": ("beta_group", inside),
        "outside": ("beta_group", outside),
        "pairs": (("beta_group", "beta_other"), pairs + pairs.T + np.diag(inside)),
        "by_size": ("size", np.pad(sums.by_size / total, (0, count - len(terms)))),
        "mean": ("term", mean),
        "sd": ("term", sd * problem.unit),
        "intercept": problem.centre[-1] - mean @ problem.centre[:-1],
        "count": int(sums.scalars[MODELS]),
    }
    return xr.Dataset(variables, {"term": problem.labels})


def _models(
    problem: Problem, result: tasks.Result, terms: np.ndarray, everything: bool
) -> xr.Dataset:
    """The stored models, best first. Sums weighted by `weight` estimate sums over all models."""
    masks, values = result.sample
    log_total = _log_total(result)
    threshold = (
        values[:, reservoir.KEY].min() if not everything and len(values) > SAMPLE else -np.inf
    )
    weight = np.exp(np.maximum(values[:, reservoir.LOG_WEIGHT], threshold) - log_total)
    weight *= values[:, reservoir.KEY] > threshold
    ranked = len(values)
    if not everything:
        # The best models stand for themselves, and the sample for the others.
        ranked, cut = len(result.best.values), result.best.values[:, reservoir.LOG_WEIGHT].min()
        rest = (values[:, reservoir.LOG_WEIGHT] < cut) & (weight > 0)
        own = np.exp(result.best.values[:, reservoir.LOG_WEIGHT] - log_total)
        scale = max(1 - own.sum(), 0.0) / max(weight[rest].sum(), 1e-300)
        weight = np.r_[own, weight[rest] * scale]
        masks, values = (
            np.vstack([result.best.masks, masks[rest]]),
            np.vstack([result.best.values, values[rest]]),
        )
    order = np.lexsort((*masks.T, -values[:, reservoir.LOG_WEIGHT]))
    bits = np.unpackbits(masks[order].astype("<i8").view(np.uint8), axis=1, bitorder="little")
    included = np.zeros((len(order), len(problem.space.names)), np.int8)
    included[:, terms] = bits[:, : len(terms)]
    variables = {
        "included": (("model", "beta_group"), included),
        "probability": ("model", np.exp(values[order, reservoir.LOG_WEIGHT] - log_total)),
        "log_bf": ("model", values[order, reservoir.LOG_BAYES_FACTOR]),
        "unexplained": ("model", values[order, reservoir.UNEXPLAINED]),
        "weight": ("model", weight[order] / weight.sum()),
        "ranked": ranked,
    }
    return xr.Dataset(variables)


def _draw(
    problem: Problem, included: np.ndarray, weight: np.ndarray, draws: int, rng: np.random.Generator
) -> output.Block:
    chosen = included[rng.choice(len(weight), draws, p=weight)]
    block = output.new_block(draws, np.arange(problem.count), np.arange(0))
    block.scalars[:, output.SIZE] = chosen.sum(axis=1)
    by_column = np.ascontiguousarray(chosen[:, problem.space.term])
    draw_within(
        problem.columns,
        by_column,
        int(by_column.sum(axis=1).max()),
        problem.mixing,
        new_grid(),
        block,
        rng,
    )
    return block
