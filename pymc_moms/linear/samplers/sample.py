"""The linear model by compiled MCMC."""

import warnings
from typing import Any

import numpy as np

from pymc_moms.common import tasks as parallel
from pymc_moms.common.checks import check_choice, check_count
from pymc_moms.common.process import one_blas_thread
from pymc_moms.evidence.closed_form import LOCAL
from pymc_moms.fit.groups import Fit
from pymc_moms.linear import output
from pymc_moms.linear.output import Block
from pymc_moms.linear.problem import Options, Problem, define
from pymc_moms.linear.rare.estimator import supply
from pymc_moms.linear.samplers.chains import WIDE_FROM, Run, run_chain
from pymc_moms.numerics.tableau import SINGULAR
from pymc_moms.space.impossible import warn_of_collinearity

MAX_PAPER_COLUMNS = 10_000


def sample(
    X: Any,
    y: Any = None,
    *,
    method: str = "collapsed",
    draws: int = 1000,
    tune: int = 500,
    chains: int = 4,
    sweeps: int | None = None,
    random_seed: Any = None,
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
    cores: int | None = None,
    executor: Any = None,
    progressbar: bool = True,
    bayes_factors: bool = True,
) -> Fit:
    """Sample the posterior of the linear model, for any number of predictors.

    Parameters
    ----------
    X, y, data, g, scale, a, weights, missing
        The data and the slab, exactly as for `enumerate_models`.
    inclusion, max_size, always, never, groups, requires, heredity
        The prior over models, likewise.
    method : {"collapsed", "moms", "rjmcmc"}
        ``"collapsed"`` integrates the coefficients out to move between models, and is by far the
        fastest. The others are the paper's Algorithms 2 and 1, for up to 10,000 predictors.
    draws, tune, chains : int
        Kept and discarded draws in each chain, and the number of chains.
    sweeps : int, optional
        Passes over the terms for each draw: by default 10 for ``"collapsed"``, all of which count
        in its inclusion probabilities, and 1 otherwise.
    log_likelihood : bool
        Whether to store each row's log likelihood at each draw, for `arviz.loo`.
    random_seed : int or Generator, optional
    cores : int, optional
        Threads to use; all cores by default. Ctrl-C keeps the draws so far.
    executor : concurrent.futures.Executor or Dask client, optional
        Runs the chains in place of the threads. The draws are the same.
    progressbar : bool
    bayes_factors : bool
        Whether to go on, and estimate the Bayes factors of the terms that seldom or never changed.

    Returns
    -------
    A fit of the type that `pm.sample` returns, with ``beta``, ``beta_included``, ``intercept``,
    ``sigma`` and, where g varies, ``beta_g``.

    Examples
    --------
    >>> X, y = moms.datasets.diabetes()
    >>> fit = moms.linear.sample(X, y, random_seed=1, progressbar=False)
    >>> moms.median_model(fit)[:3]
    ['SEX', 'BMI', 'BP']
    """
    check_choice("method", method, ("collapsed", "moms", "rjmcmc"))
    sweeps = (
        (10 if method == "collapsed" else 1) if sweeps is None else check_count("sweeps", sweeps)
    )
    run = Run(method, check_count("draws", draws), check_count("tune", tune, 0), sweeps)
    chains = check_count("chains", chains)
    problem, rows = define(X, y if data is None else data, Options.among(locals()))
    output.check_memory(chains, run.draws, problem.count, rows)
    _check_suitable(problem, method)

    rng = np.random.default_rng(random_seed)
    rngs = rng.spawn(chains)
    with (
        parallel.progress("Sampling", chains * (run.tune + run.draws), progressbar) as advance,
        parallel.workers(executor, cores) as pool,
    ):
        tasks = ((problem, run, own, parallel.keep_going) for own in rngs)
        blocks = pool.map_until_interrupted(run_chain, tasks, advance, run.tune + run.draws)
    if [output.length(each) for each in blocks] != [run.draws] * chains:
        blocks = _common_length(blocks)

    for block in (each[-1] for each in blocks):
        if block.scalars[-1, output.UNEXPLAINED] < 1e-12:
            problem.refuse_perfect_fit(block.columns[block.beta[-1] != 0])
    fit = output.build_fit(problem, rows, blocks, method)
    if bayes_factors and output.length(blocks[0]) == run.draws:
        try:
            with one_blas_thread():
                supply(fit, rng.spawn(1)[0], progressbar, cores)
        except KeyboardInterrupt:
            warnings.warn("The Bayes factors were interrupted. The fit is whole.", stacklevel=2)
    return fit


def _common_length(chains: list[list[Block]]) -> list[list[Block]]:
    """After Ctrl-C, the chains cut to the one length that saves the most draws."""
    if not (started := [blocks for blocks in chains if blocks]):
        raise KeyboardInterrupt("Sampling was stopped before it had made a draw to keep.")
    started.sort(key=output.length, reverse=True)
    count = max(range(1, len(started) + 1), key=lambda k: k * output.length(started[k - 1]))
    warnings.warn(f"Sampling was interrupted. The fit has {count} shorter chains.", stacklevel=3)
    return [output.head(blocks, output.length(started[count - 1])) for blocks in started[:count]]


def _check_suitable(problem: Problem, method: str) -> None:
    space, rows = problem.space, problem.mixing.rows
    if method != "collapsed" and problem.mixing.kind >= LOCAL:
        raise ValueError(
            f"method={method!r} needs a prior on the coefficients, which BIC, AIC and local "
            'empirical Bayes are not. Use method="collapsed".'
        )
    if method != "collapsed" and problem.count > MAX_PAPER_COLUMNS:
        raise ValueError(
            f"method={method!r} takes at most {MAX_PAPER_COLUMNS:,} predictors, and there are "
            f'{problem.count:,}. Use method="collapsed".'
        )
    warn_of_collinearity(space, problem.columns[:-1])
    if problem.count > rows - 2:
        if space.marginal @ space.width > max(0.9 * (rows - 2), 100):
            warnings.warn(
                f"The prior expects about as many predictors as {rows} rows can hold, so sampling "
                "will be slow and the data will say little. Lower `inclusion` to the share of "
                "predictors that you expect to matter, or set `max_size`.",
                stacklevel=3,
            )
    elif not space.excludes and problem.count < WIDE_FROM:
        used = problem.columns[:-1][space.log_odds[space.term] > -np.inf]
        if len(used) and np.linalg.svd(used, compute_uv=False)[-1] ** 2 < SINGULAR:
            warnings.warn(
                "Some predictors are so nearly collinear (a variance inflation beyond 1e10) that "
                "the samplers give prior 0 to models that hold them all. linear.enumerate_models "
                "does not; centring before taking powers also helps.",
                stacklevel=3,
            )
