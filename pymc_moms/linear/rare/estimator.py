"""Giving a linear fit the Bayes factors that its own draws cannot."""

import contextlib
from collections.abc import Collection

import numpy as np
from scipy.special import expit, logit

from pymc_moms.common import tasks as parallel
from pymc_moms.evidence.closed_form import HYPER, JZS, Mixing
from pymc_moms.fit import bayes_factors
from pymc_moms.fit.groups import Fit, get_group
from pymc_moms.fit.record import read_records
from pymc_moms.fit.variables import read_selections
from pymc_moms.linear.problem import Problem
from pymc_moms.linear.rare.bridges import Bridges
from pymc_moms.linear.rare.screening import screen
from pymc_moms.linear.samplers.chains import WIDE_FROM
from pymc_moms.space.model_space import ModelSpace

TOLERANCE = 0.04
RARE = 0.05
"""A term with more probability than this on either side is left to the sampler."""
SCREENED_DRAWS = 100
FEW = 10
"""More terms to bridge get threads and a progress bar."""
MOST_FORCED_IN = 50
"""Terms that the screen could not settle, and that get a chain of their own unless asked for."""


def estimator_of(
    fit: Fit, rng: np.random.Generator, tolerance: float = TOLERANCE, most_draws: int = 8192
) -> Bridges:
    variable = read_selections(fit)[0]
    space, mixing, columns = (
        variable.space,
        Mixing(*variable.mixing),
        variable.constants["beta_columns"],
    )
    zeros = np.zeros(len(columns))
    problem = Problem(
        [""] * len(space.term), space, mixing, columns.values, zeros, zeros + 1, zeros, 1
    )
    start = _by_draw(fit, "beta")[-1][space.first] != 0
    return Bridges(problem, start, rng, tolerance, most_draws)


def _by_draw(fit: Fit, name: str) -> np.ndarray:
    values = get_group(fit, "posterior")[name].transpose("chain", "draw", ...).values
    return values.reshape(-1, *values.shape[2:])


def supply(
    fit: Fit,
    rng: np.random.Generator,
    progressbar: bool,
    cores: int | None,
    terms: Collection[int] | None = None,
    tolerance: float | None = None,
) -> None:
    """Store log Bayes factors for the terms that need them, among all or among `terms`.

    Without a `tolerance` those are the rare ones, and the work is in proportion to the fit's own.
    """
    bridges = estimator_of(fit, rng, tolerance or TOLERANCE, 2**16)
    space, prior = bridges.problem.space, np.array(read_records(fit)["beta"].prior)
    log_bf, mcse = bayes_factors.read_terms(fit, "beta", len(prior))
    share, error = _own_estimates(fit, space)
    error = np.where(np.isnan(log_bf), error, mcse)
    wanted = (prior > 0) & (prior < 1) & (error > (tolerance or 0.1))
    wanted &= (np.minimum(share, 1 - share) < RARE) | (tolerance is not None)
    wanted &= np.isin(np.arange(len(prior)), range(len(prior)) if terms is None else list(terms))

    def keep(which: np.ndarray, log_odds: np.ndarray, errors: np.ndarray) -> None:
        better = errors <= error[which]
        which = which[better]
        log_bf[which] = log_odds[better] - logit(prior[which])
        mcse[which] = error[which] = errors[better]

    plain = wanted & (share < RARE) & (space.width == 1)
    plain[np.ravel(space.requires).astype(int)] = False
    if plain.any():
        keep(*_screen(fit, bridges.problem, np.flatnonzero(plain), share))
    wanted &= ~plain | (error > (tolerance or 0.3))
    weak = np.flatnonzero(wanted & (share < RARE) & (terms is None))
    wanted[weak[np.argsort(-error[weak], kind="stable")[MOST_FORCED_IN:]]] = False

    count, draws = int(wanted.sum()), len(_by_draw(fit, "beta"))
    if tolerance is None:
        bridges.most_draws = draws // (
            (16 if len(space.term) >= WIDE_FROM else 1) * (1 + count // 4)
        )

    def cross(own: Bridges, t: int) -> tuple[np.ndarray, ...]:
        inside = bool(share[t] < 0.5)
        found = own.log_odds({t: inside}, None)
        return np.r_[t], np.r_[found.value if inside else -found.value], np.r_[found.error]

    tasks = ((bridges.branch(rng.spawn(1)[0]), t) for t in np.flatnonzero(wanted).tolist())
    with (
        parallel.progress("Bayes factors", count, progressbar and count > FEW) as advance,
        parallel.workers(None, cores if count > FEW else 1) as pool,
        contextlib.closing(parallel.in_order(pool, cross, tasks)) as results,
    ):
        try:
            for found in results:
                keep(*found)
                advance(1)
        finally:  # Ctrl-C keeps what is done.
            bridges.stop.set()
            bayes_factors.write_terms(fit, "beta", log_bf, mcse)


def _screen(
    fit: Fit, problem: Problem, terms: np.ndarray, share: np.ndarray
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """The terms whose screening can be trusted, with their log odds and errors."""
    beta, mixing = _by_draw(fit, "beta"), problem.mixing
    draws = np.unique(np.linspace(0, len(beta) - 1, SCREENED_DRAWS).astype(int))
    drawn = mixing.kind in (JZS, HYPER)
    g = _by_draw(fit, "beta_g")[draws] if drawn else np.full(len(draws), mixing.scale)
    log_odds, error = screen(problem, beta[draws][:, problem.space.first] != 0, g, terms)
    # The sampler may know of a way in, by a swap, that adding the term alone does not take.
    trusted = (error < 0.5) & (share[terms] < 3 * expit(log_odds) + 5 / len(beta))
    return terms[trusted], log_odds[trusted], error[trusted]


def _own_estimates(fit: Fit, space: ModelSpace) -> tuple[np.ndarray, np.ndarray]:
    """Each term's probability by the fit itself, and roughly the error of its log odds."""
    if (exact := get_group(fit, "enumeration")) is not None:
        beyond = np.minimum(exact["inside"], exact["outside"]).values < 1e-250
        return exact["inside"].values, np.where(beyond, np.inf, 0.0)
    stats, beta = get_group(fit, "sample_stats"), _by_draw(fit, "beta")
    averaged = stats is not None and "beta_log_odds" in stats
    batches = np.array_split(np.arange(len(beta)), max(min(len(beta), 20), len(beta) // 400))
    if averaged:
        log_odds = stats["beta_log_odds"].values.reshape(len(beta), -1)
        means = np.array([expit(log_odds[each].astype(float)).mean(axis=0) for each in batches])
    else:
        means = np.array([(beta[each][:, space.first] != 0).mean(axis=0) for each in batches])
    share = means.mean(axis=0)
    # An average over the models that hold a term is no guide to those without it, unless the
    # chain went there; nor does a count say much from a few visits.
    seen = np.minimum(1 - share, np.where(averaged & (share > 0), 1, share)) * len(beta) >= 10
    with np.errstate(invalid="ignore", divide="ignore"):
        error = means.std(axis=0) / np.sqrt(len(means) - 1) / (share * (1 - share))
    return share, np.where(seen & (error >= 0), error, np.inf)
