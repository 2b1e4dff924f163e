"""`compute_bayes_factors`, and the same work at the end of `sample`."""

import contextlib
import functools
import warnings
from collections.abc import Callable, Iterator, Sequence
from typing import Any

import numpy as np
import pymc as pm
from pymc.util import get_random_generator

from pymc_moms.backend.variables import Point
from pymc_moms.common.checks import as_list, check_count, check_positive, listing, suggestion
from pymc_moms.common.process import keeping_warning_filters
from pymc_moms.evidence.constrained_chain import Apart, Untrusted
from pymc_moms.evidence.estimator import APART, Estimator
from pymc_moms.evidence.posterior import Landscape
from pymc_moms.evidence.scheduler import supply
from pymc_moms.evidence.table import Ledger
from pymc_moms.fit import bayes_factors
from pymc_moms.fit.groups import Fit, get_group
from pymc_moms.fit.record import read_records
from pymc_moms.fit.variables import Selection, Variable, read_variables
from pymc_moms.mcmc.adaptation.proposals import Warmup
from pymc_moms.mcmc.chain import Chain
from pymc_moms.mcmc.sampler import Draws
from pymc_moms.results import diagnostics, doubts
from pymc_moms.results.tables.summary import rows_of
from pymc_moms.sampling import restart
from pymc_moms.sampling.same_model import check_model


def compute_bayes_factors(
    fit: Fit,
    model: pm.Model | None = None,
    *,
    terms: Any = None,
    tolerance: float | None = None,
    random_seed: Any = None,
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
    fit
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
    progressbar : bool
    cores : int, optional
        How many terms are worked on at once. It does not change the result.

    Returns
    -------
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
    rng, variables = get_random_generator(random_seed), _in_order_of_units(read_variables(fit))
    ledger = _ledger(fit, variables)
    units = _find_units(ledger, terms)
    if variables[0].is_linear:
        from pymc_moms.linear.rare import estimator as linear

        linear.supply(fit, rng, progressbar, cores, None if terms is None else units, tolerance)
        return fit
    if get_group(fit, "enumeration") is not None:
        return fit
    if model is not None and not isinstance(model, pm.Model):
        raise TypeError(f"`model` must be a pm.Model, not a {type(model).__name__}.")
    if model is None and pm.Model.get_context(error_if_none=False) is None:
        raise TypeError("Pass the `model` that was sampled, or call this inside its `with` block.")
    model = pm.modelcontext(model).root

    prepare = functools.partial(restart.reopen, ledger, model, ledger.draws, rng, progressbar)
    with keeping_warning_filters:
        check_model(fit, model)
        _work(ledger, prepare, units, tolerance, cores, progressbar, patient=True)
    for complaint in doubts.complaints(ledger.labels, ledger.doubts):
        warnings.warn(complaint, stacklevel=2)
    if short := [unit for unit in units if tolerance and 1.2 * tolerance < ledger.error(unit)]:
        warnings.warn(
            f"The error for {listing(ledger.names(short))} is still above `tolerance`.",
            stacklevel=2,
        )
    return fit


def _in_order_of_units(variables: list[Variable]) -> list[Variable]:
    return sorted(variables, key=lambda each: not isinstance(each, Selection))


def _find_units(ledger: Ledger, terms: Any) -> list[int]:
    if terms is None:
        return list(range(len(ledger.rows)))
    known: dict[str, list[int]] = {}
    first = 0
    for each in ledger.variables:
        owner = each.choice_of_element
        known[each.name] = list(range(first, first + owner.max() + 1))
        known |= {label: [first + int(t)] for label, t in zip(each.labels, owner)}
        first += int(owner.max()) + 1
    known |= {name: [unit] for unit in range(first) for name in ledger.names([unit])}
    if unknown := [name for name in as_list(terms) if str(name) not in known]:
        raise ValueError(
            f"`terms` names {unknown[0]!r}, which is no term. {suggestion(unknown[0], list(known))}"
        )
    return sorted({unit for name in as_list(terms) for unit in known[str(name)]})


def _work(
    ledger: Ledger,
    prepare: Callable[[], Estimator],
    units: Sequence[int],
    tolerance: float | None,
    cores: int | None,
    progressbar: bool,
    patient: bool,
) -> None:
    try:
        if ledger.chains_disagree(APART):
            raise Apart("the chains disagree, as they do in different modes")
        with np.errstate(all="ignore"):
            estimator = prepare()
        estimator.tolerance = tolerance
        bayes_factors.attach(ledger.fit, estimator.log_odds)
        supply(estimator, ledger, units, tolerance, cores, progressbar, patient)
    except Untrusted as reason:
        for unit in units:
            ledger.enter(unit, [])
        if isinstance(reason, Apart):
            ledger.doubt_modes()
        message = f"Bayes factors rest on the chains' visits alone, because {reason}."
        warnings.warn(message, stacklevel=4 - patient)
    except KeyboardInterrupt:
        message = "The Bayes factors were interrupted. `compute_bayes_factors` does the rest."
        warnings.warn(message, stacklevel=4 - patient)
    finally:
        ledger.store()


@contextlib.contextmanager
def _keeping_the_draws() -> Iterator[None]:
    """Nothing that goes wrong in an extra may cost the user the fit."""
    try:
        yield
    except (Exception, KeyboardInterrupt) as error:
        warnings.warn(
            f"The draws are complete, but the Bayes factors for strong effects are not: {error!r}. "
            "Try `compute_bayes_factors`.",
            stacklevel=5,
        )


def _ledger_after_sampling(fit: Fit) -> Ledger | None:
    """None for a run that is only a trial, or that kept no draws of a selectable variable."""
    if get_group(fit, "posterior").sizes["draw"] < diagnostics.FEWEST_DRAWS:
        return None
    if len(list(diagnostics.readable(fit))) < len(read_records(fit)):
        return None
    return _ledger(fit, _in_order_of_units(read_variables(fit)))


def after_chains(
    fit: Fit,
    chain: Chain,
    start: Point,
    made: Draws,
    warmup: Warmup | None,
    rng: np.random.Generator,
    cores: int | None,
    progressbar: bool,
) -> None:
    """For `sample`, whose own chains have already warmed up. What they `made` is by chain."""

    def prepare() -> Estimator:
        assert warmup is not None
        points, statistics = made
        effort = len(points) * (points.shape[1] + warmup.draw)
        return Estimator(Landscape(chain, start), warmup, points, statistics, effort, rng)

    with _keeping_the_draws():
        if ledger := _ledger_after_sampling(fit):
            _work(ledger, prepare, range(len(ledger.rows)), None, cores, progressbar, False)


def after_pymc(fit: Fit, model: pm.Model, rng: np.random.Generator, progressbar: bool) -> None:
    """For `sample`, where the model had to go through PyMC's loop."""
    with _keeping_the_draws():
        if ledger := _ledger_after_sampling(fit):
            draws = ledger.draws // 2
            prepare = functools.partial(restart.reopen, ledger, model, draws, rng, progressbar)
            _work(ledger, prepare, range(len(ledger.rows)), None, 1, progressbar, False)
            for complaint in doubts.complaints(ledger.labels, ledger.doubts):
                warnings.warn(complaint, stacklevel=3)


def doubt_modes(fit: Fit) -> None:
    """Withhold the error bars of a fit that may have missed or miscounted a mode."""
    if kept := list(diagnostics.readable(fit)):
        ledger = _ledger(fit, read_variables(fit, kept))
        ledger.doubt_modes()
        ledger.store_doubts()


def _ledger(fit: Fit, variables: list[Variable]) -> Ledger:
    return Ledger(fit, variables, [rows_of(each, by_term=True) for each in variables])
