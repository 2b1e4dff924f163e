"""`linear.sample`: the posterior of the linear model by MCMC."""

from typing import Any

import numpy as np

from pymc_moms.common.checks import check_choice, check_count, warn
from pymc_moms.common.process import one_blas_thread
from pymc_moms.common.tasks import keep_going, progress, workers
from pymc_moms.evidence.closed_form import LOCAL
from pymc_moms.fit.groups import Fit
from pymc_moms.linear import output
from pymc_moms.linear.draws import UNEXPLAINED, Batch, count_draws, first_draws
from pymc_moms.linear.problem import Options, Problem, define
from pymc_moms.linear.rare.estimator import add_bayes_factors
from pymc_moms.linear.samplers.chains import WIDE_FROM, LinearChain, run_chain
from pymc_moms.numerics.tableau import SINGULAR
from pymc_moms.space.impossible import warn_of_collinearity

MAX_UNCOLLAPSED = 10_000


def sample(
    X: Any,
    y: Any = None,
    *,
    method: str = "collapsed",
    draws: int = 1000,
    tune: int = 500,
    chains: int = 4,
    sweeps: int | None = None,
    random_seed: int | np.random.Generator | None = None,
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
    cores: int | None = None,
    executor: Any = None,
    progressbar: bool = True,
    bayes_factors: bool = True,
) -> Fit:
    """Sample the posterior of the linear model, for any number of predictors.

    Parameters
    ----------
    X : DataFrame, array or str
        The predictors, one in each column; or a formula such as ``"y ~ a * b"``.
    y : Series, array or DataFrame, optional
        The response; or, after a formula, its data.
    method : {"collapsed", "moms", "rjmcmc"}, default "collapsed"
        ``"collapsed"`` integrates the coefficients out, and is by far the fastest. The others are
        Algorithms 2 and 1 of van den Bergh, Clyde, Raftery and Marsman, for up to 10,000 columns.
    draws : int, default 1000
        The draws to keep from each chain.
    tune : int, default 500
        The warm-up draws to discard from each chain.
    chains : int, default 4
        The number of chains.
    sweeps : int, optional
        Passes over the terms for each draw: by default 10 for ``"collapsed"``, all of which count
        in its inclusion probabilities, and 1 otherwise.
    random_seed : int or Generator, optional
        Makes the draws reproducible.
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
    cores : int, optional
        Threads to use; all cores by default. Ctrl-C keeps the draws so far.
    executor : concurrent.futures.Executor or Dask client, optional
        Runs the chains in place of the threads. The draws are the same.
    progressbar : bool, default True
        Whether to show progress.
    bayes_factors : bool, default True
        Whether to go on, and estimate the Bayes factors of the terms that seldom or never changed.

    Returns
    -------
    DataTree or InferenceData
        A fit with ``beta``, ``beta_included``, ``intercept``, ``sigma`` and, where g varies,
        ``beta_g``, for `summary` and the other results.

    Examples
    --------
    >>> X, y = moms.datasets.diabetes()
    >>> fit = moms.linear.sample(X, y, random_seed=1, progressbar=False)
    >>> moms.median_model(fit)[:3]
    ['SEX', 'BMI', 'BP']
    """
    check_choice("method", method, ("collapsed", "moms", "rjmcmc"))
    default_sweeps = 10 if method == "collapsed" else 1
    sweeps = default_sweeps if sweeps is None else check_count("sweeps", sweeps)
    run = LinearChain(method, check_count("draws", draws), check_count("tune", tune, 0), sweeps)
    chains = check_count("chains", chains)
    problem, rows = define(X, y if data is None else data, Options.among(locals()))
    output.check_memory(chains, run.draws, problem.count, rows)
    _check_suitable(problem, method)

    rng = np.random.default_rng(random_seed)
    tasks = [(problem, run, own, keep_going) for own in rng.spawn(chains)]
    with (
        progress("Sampling", chains * (run.tune + run.draws), progressbar) as advance,
        workers(executor, cores) as pool,
    ):
        made = pool.map_until_interrupted(run_chain, tasks, advance, run.tune + run.draws)
    if interrupted := [count_draws(chain) for chain in made] != [run.draws] * chains:
        made = _common_length(made)

    for last in (chain[-1] for chain in made):
        if last.scalars[-1, UNEXPLAINED] < 1e-12:
            problem.refuse_perfect_fit(last.columns[last.beta[-1] != 0])
    fit = output.build_fit(problem, rows, made, method)
    if bayes_factors and not interrupted:
        try:
            with one_blas_thread():
                add_bayes_factors(fit, rng.spawn(1)[0], progressbar, cores)
        except KeyboardInterrupt:
            warn("The Bayes factors were interrupted. The fit is whole.")
    return fit


def _common_length(chains: list[list[Batch]]) -> list[list[Batch]]:
    """After Ctrl-C, the chains cut to the one length that saves the most draws."""
    if not (started := sorted(filter(None, chains), key=count_draws, reverse=True)):
        raise KeyboardInterrupt("Sampling was stopped before it had made a draw to keep.")
    count = max(range(1, len(started) + 1), key=lambda k: k * count_draws(started[k - 1]))
    warn(f"Sampling was interrupted. The fit has {count} shorter chains.")
    return [first_draws(chain, count_draws(started[count - 1])) for chain in started[:count]]


def _check_suitable(problem: Problem, method: str) -> None:
    """Refuse a method that cannot sample this model, and warn of what will hinder the others."""
    space, rows = problem.space, problem.mixing.rows
    if method != "collapsed" and problem.mixing.kind >= LOCAL:
        raise ValueError(
            f"method={method!r} needs a prior on the coefficients, which BIC, AIC and local "
            'empirical Bayes are not. Use method="collapsed".'
        )
    if method != "collapsed" and problem.count > MAX_UNCOLLAPSED:
        raise ValueError(
            f"method={method!r} takes at most {MAX_UNCOLLAPSED:,} predictors, and there are "
            f'{problem.count:,}. Use method="collapsed".'
        )
    warn_of_collinearity(space, problem.columns[:-1])
    if problem.count > rows - 2:
        if space.marginal @ space.width > max(0.9 * (rows - 2), 100):
            warn(
                f"The prior expects about as many predictors as {rows} rows can hold, so sampling "
                "will be slow and the data will say little. Lower `inclusion` to the share of "
                "predictors that you expect to matter, or set `max_size`."
            )
    elif not space.excludes and problem.count < WIDE_FROM:
        used = problem.columns[:-1][space.log_odds[space.term] > -np.inf]
        if len(used) and np.linalg.svd(used, compute_uv=False)[-1] ** 2 < SINGULAR:
            warn(
                "Some predictors are so nearly collinear (a variance inflation beyond 1e10) that "
                "the samplers give prior 0 to models that hold them all. linear.enumerate_models "
                "does not; centring before taking powers also helps."
            )
