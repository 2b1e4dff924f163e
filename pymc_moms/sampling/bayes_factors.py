"""`compute_bayes_factors`, and the same work at the end of `sample`.

The estimator needs a chain that has warmed up. Where the fit's own is gone, `_restart` makes one.
"""

import contextlib
import functools
import warnings
from collections.abc import Callable, Iterator, Sequence

import numpy as np
import pymc as pm
from pymc.util import get_random_generator

from pymc_moms.backend.variables import Point
from pymc_moms.common.checks import as_list, check_count, check_positive, listing, suggestion
from pymc_moms.common.process import keeping_warning_filters
from pymc_moms.common.tasks import progress
from pymc_moms.evidence import store
from pymc_moms.evidence.estimator import Unreliable
from pymc_moms.evidence.pymc_model.estimator import LARGEST_R_HAT, ChainsDisagree, ModelEstimator
from pymc_moms.evidence.pymc_model.target import TargetPosterior
from pymc_moms.evidence.scheduler import estimate_choices
from pymc_moms.evidence.store import attach_estimator
from pymc_moms.evidence.table import EstimateTable
from pymc_moms.fit.groups import Fit, get_group
from pymc_moms.fit.kinds.base import Variable
from pymc_moms.fit.record import stored_records
from pymc_moms.fit.variables import read_variables
from pymc_moms.mcmc.adaptation.proposals import Warmup
from pymc_moms.mcmc.chain import Chain
from pymc_moms.mcmc.sampler import Draws
from pymc_moms.numerics import ess
from pymc_moms.results import diagnostics
from pymc_moms.results.inclusion import flag_warnings
from pymc_moms.sampling.fingerprint import check_model
from pymc_moms.sampling.modes import find_modes
from pymc_moms.sampling.restart import RESTART_TUNE, add_steps, compile_posterior, run_chain

FEWEST_RESTART_DRAWS, MOST_RESTART_DRAWS = 400, 2000


def compute_bayes_factors(
    fit: Fit,
    model: pm.Model | None = None,
    *,
    terms: str | Sequence[str] | None = None,
    tolerance: float | None = None,
    random_seed: int | np.random.Generator | None = None,
    progressbar: bool = True,
    cores: int | None = None,
) -> Fit:
    """Add to a fit the Bayes factors that its visits cannot give, however large or small.

    Short chains are held inside the models that the fit seldom or never visited, and joined to it
    by bridges. `summary` then shows ``log_bf`` and ``log_bf_mcse`` for every term, and they are
    saved with the fit. `bayes_factor`, `inclusion_bayes_factor` and `matched_models` can from then
    on ask about any model. An estimate that cannot be trusted is left as the bound, with a note.
    Ctrl-C keeps what is done. `sample` and `linear.sample` do all this by default.

    Parameters
    ----------
    fit : InferenceData or DataTree
        From `pm.sample` or any sampler of this package, also after saving. It is changed in place.
    model : pm.Model, optional
        The model that was sampled, with the same data. By default, the one of the enclosing
        ``with`` block. One with another log density is refused. A fit from `linear` needs none.
    terms : str or list of str, optional
        Rows of `summary`, or whole variables, to limit the work to.
    tolerance : float, optional
        The ``log_bf_mcse`` to reach, at whatever cost. By default it is 0.1, or 0.025 where that
        comes cheap, as far as about the fit's own effort goes.
    random_seed : int or Generator, optional
        Makes the result reproducible.
    progressbar : bool
        Whether to show the progress.
    cores : int, optional
        How many terms are worked on at once. It does not change the result.

    Returns
    -------
    InferenceData or DataTree
        The same fit.

    Examples
    --------
    >>> X, y = moms.datasets.diabetes()
    >>> with pm.Model():
    ...     sigma = pm.HalfNormal("sigma", 100)
    ...     beta = moms.JZS("beta", X, sigma)
    ...     _ = pm.Normal("y", pm.Flat("intercept") + X.values @ beta, sigma, observed=y)
    ...     fit = moms.sample(bayes_factors=False, random_seed=1, progressbar=False)
    ...     fit = moms.compute_bayes_factors(fit, terms="BMI", random_seed=1, progressbar=False)
    >>> print(27 < moms.summary(fit).loc["BMI", "log_bf"] < 28)
    True
    """
    tolerance = None if tolerance is None else check_positive("tolerance", tolerance)
    cores = None if cores is None else check_count("cores", cores)
    rng, table = get_random_generator(random_seed), EstimateTable(read_variables(fit))
    named = None if terms is None else _find_choices(table, terms)
    if table.variables[0].is_linear:
        from pymc_moms.linear.rare.estimator import add_bayes_factors

        add_bayes_factors(fit, rng, progressbar, cores, named, tolerance)
        return fit
    if get_group(fit, "enumeration") is not None:
        return fit
    if model is not None and not isinstance(model, pm.Model):
        raise TypeError(f"`model` must be a pm.Model, not a {type(model).__name__}.")
    if model is None and pm.Model.get_context(error_if_none=False) is None:
        raise TypeError("Pass the `model` that was sampled, or call this inside its `with` block.")
    model = pm.modelcontext(model).root

    prepare = functools.partial(_restart, table, model, table.draws, rng, progressbar, True)
    with keeping_warning_filters:
        check_model(fit, model)
        _estimate(table, prepare, cores, progressbar, named, tolerance, stacklevel=3)
    for message in flag_warnings(table.labels, table.flags):
        warnings.warn(message, stacklevel=2)
    missed = np.flatnonzero(table.errors > 1.2 * (tolerance or np.inf)).tolist()
    if rows := [row for c in missed if named is None or c in named for row in table.rows(c)]:
        labels = listing(table.labels[row] for row in rows)
        warnings.warn(f"The error for {labels} is still above `tolerance`.", stacklevel=2)
    return fit


def _find_choices(table: EstimateTable, terms: str | Sequence[str]) -> list[int]:
    """The choices that some names of variables, coefficients or rows of the summary refer to."""
    known: dict[str, list[int]] = {}
    first, labels = 0, table.labels
    for each in table.variables:
        owner = each.choice_of_element
        known[each.name] = list(range(first, first + owner.max() + 1))
        known |= {label: [first + int(t)] for label, t in zip(each.labels, owner)}
        first += int(owner.max()) + 1
    known |= {labels[row]: [choice] for choice in range(first) for row in table.rows(choice)}
    if unknown := [name for name in as_list(terms) if str(name) not in known]:
        raise ValueError(
            f"`terms` names {unknown[0]!r}, which is no term. {suggestion(unknown[0], list(known))}"
        )
    return sorted({choice for name in as_list(terms) for choice in known[str(name)]})


def _estimate(
    table: EstimateTable,
    prepare: Callable[[], ModelEstimator],
    cores: int | None,
    progressbar: bool,
    named: list[int] | None = None,
    tolerance: float | None = None,
    stacklevel: int = 4,
) -> None:
    """Prepare an estimator, fill in the table, and leave both with the fit; or warn why not."""
    estimator = None
    try:
        if any((ess.r_hat(each.values) > LARGEST_R_HAT).any() for each in table.variables):
            raise ChainsDisagree
        with np.errstate(all="ignore"):
            estimator = prepare()
        estimator.tolerance = tolerance
        estimate_choices(estimator, table, named, cores=cores, progressbar=progressbar)
    except Unreliable as reason:
        for choice in range(len(table.errors)) if named is None else named:
            table.enter(choice, [])
        if isinstance(reason, ChainsDisagree):
            table.flag_modes()
        message = f"Bayes factors rest on the chains' visits alone, because {reason}."
        warnings.warn(message, stacklevel=stacklevel)
    except KeyboardInterrupt:
        message = "The Bayes factors were interrupted. `compute_bayes_factors` does the rest."
        warnings.warn(message, stacklevel=stacklevel)
    finally:
        table.store()
        if estimator is not None:
            attach_estimator(table.fit, estimator)


@contextlib.contextmanager
def _keeping_the_draws() -> Iterator[None]:
    """Turn any failure into a warning, so that it does not cost the user the fit."""
    try:
        yield
    except (Exception, KeyboardInterrupt) as error:
        warnings.warn(
            f"The draws are complete, but the Bayes factors for strong effects are not: {error!r}. "
            "Try `compute_bayes_factors`.",
            stacklevel=5,
        )


def _table_after_sampling(fit: Fit) -> EstimateTable | None:
    """A new fit's table; None if the run is only a trial, or lacks selectable variables' draws."""
    long_enough = get_group(fit, "posterior").sizes["draw"] >= diagnostics.FEWEST_DRAWS
    whole = 0 < len(list(diagnostics.readable(fit))) == len(stored_records(fit))
    return EstimateTable(read_variables(fit)) if long_enough and whole else None


def after_chains(
    fit: Fit,
    chain: Chain,
    start: Point,
    draws: Draws,
    learnt: Warmup | None,
    rng: np.random.Generator,
    cores: int | None,
    progressbar: bool,
) -> None:
    """Add Bayes factors at the end of `sample`, reusing its warm-up and its `draws`, by chain."""

    def prepare() -> ModelEstimator:
        assert learnt is not None
        chains, length = draws[0].shape[:2]
        effort = chains * (length + learnt.draw)
        return ModelEstimator(TargetPosterior(chain, start), learnt, draws, effort, rng)

    with _keeping_the_draws():
        if table := _table_after_sampling(fit):
            _estimate(table, prepare, cores, progressbar)


def after_pymc(fit: Fit, model: pm.Model, rng: np.random.Generator, progressbar: bool) -> None:
    """Add Bayes factors at the end of `sample`, where the model went through PyMC's loop."""
    with _keeping_the_draws():
        if table := _table_after_sampling(fit):
            prepare = functools.partial(_restart, table, model, table.draws // 2, rng, progressbar)
            _estimate(table, prepare, 1, progressbar)
            for message in flag_warnings(table.labels, table.flags):
                warnings.warn(message, stacklevel=3)


def flag_modes(fit: Fit) -> None:
    """Withhold the error bars of a fit that may have missed or miscounted a mode."""
    kept = list(diagnostics.readable(fit))
    for each in read_variables(fit, kept) if kept else ():
        store.write_flags(fit, each.name, np.full(len(each.prior), store.MODES))


def _restart(
    table: EstimateTable,
    model: pm.Model,
    draws: int,
    rng: np.random.Generator,
    progressbar: bool,
    exhaustive: bool = False,
) -> ModelEstimator:
    """An estimator from a short new chain, whose effort is in proportion to so many `draws`."""
    kept = int(np.clip(draws // 2, FEWEST_RESTART_DRAWS, MOST_RESTART_DRAWS))
    with progress("Warming up", RESTART_TUNE + kept, progressbar) as advance:
        target = compile_posterior(table.fit, model, rng)
        add_steps(model, target, rng)
        modes = find_modes(model, target.chain, rng)
        learnt, new_draws = run_chain(target, modes.mixture, kept, rng, advance)
        estimator = ModelEstimator(target, learnt, new_draws, 2 * draws, rng, exhaustive)
    points = np.array(estimator.points)[None]
    if not modes.are_all_sampled(target.chain, points):
        table.flag_modes()
    _check_agreement(points[..., : target.values], table.variables)
    return estimator


def _check_agreement(ours: np.ndarray, variables: Sequence[Variable]) -> None:
    """Raise unless the new chain's selectable values have about the means of the fit's."""
    theirs = np.concatenate([each.values for each in variables], axis=2)
    variance = np.maximum(ours.var(axis=(0, 1)), theirs.var(axis=(0, 1)))
    noise = sum(1 / np.nan_to_num(ess.ess(each), nan=np.inf) for each in (ours, theirs))
    gap = np.abs(ours.mean(axis=(0, 1)) - theirs.mean(axis=(0, 1)))
    if (apart := gap > (0.5 + 6 * np.sqrt(noise)) * np.sqrt(variance)).any():
        labels = np.array([label for each in variables for label in each.labels])
        raise ChainsDisagree(
            f"a new chain of this model disagrees with the fit on {listing(labels[apart])}"
        )
