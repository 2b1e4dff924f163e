"""From a model and any fit of it to an estimator, which needs a short chain of its own."""

from collections.abc import Callable, Sequence
from typing import Any

import numpy as np
import pymc as pm
from pymc.initial_point import make_initial_point_fn
from pymc.step_methods import STEP_METHODS

from pymc_moms.backend.density import Density
from pymc_moms.common.checks import listing
from pymc_moms.common.tasks import progress
from pymc_moms.evidence.constrained_chain import Apart, Untrusted
from pymc_moms.evidence.estimator import Estimator
from pymc_moms.evidence.posterior import Landscape
from pymc_moms.evidence.table import Ledger
from pymc_moms.fit.groups import Fit, get_group
from pymc_moms.fit.record import read_records
from pymc_moms.fit.variables import Variable
from pymc_moms.mcmc import sampler
from pymc_moms.mcmc.adaptation import warmup
from pymc_moms.mcmc.chain import Chain
from pymc_moms.mcmc.state.mixture import Mixture
from pymc_moms.numerics import ess
from pymc_moms.sampling.held import integer_grids
from pymc_moms.sampling.modes import find_modes
from pymc_moms.sampling.step import _select, load_start

TUNE = 500
FEWEST_DRAWS, MOST_DRAWS = 400, 2000


def reopen(
    ledger: Ledger, model: pm.Model, draws: int, rng: np.random.Generator, progressbar: bool
) -> Estimator:
    """With an effort in proportion to so many draws."""
    with progress("Warming up", 1.0, progressbar) as advance:
        landscape = open_landscape(ledger.fit, model, rng)
        modes = find_modes(model, landscape.chain, rng)
        estimator = run_estimator(landscape, draws, rng, advance, modes.mixture)
    if not modes.are_counted(landscape.chain, np.array(estimator.points)[None]):
        ledger.doubt_modes()
    check_draws(estimator, ledger.variables)
    return estimator


def open_landscape(fit: Fit, model: pm.Model, rng: np.random.Generator) -> Landscape:
    """Compiled, and at the fit's last draw."""
    records, posterior = read_records(fit), get_group(fit, "posterior")
    last = {
        rv.name: posterior[rv.name].isel(chain=0, draw=-1).values
        for rv in model.free_RVs
        if rv.name in posterior and {"chain", "draw"} <= set(posterior[rv.name].dims)
    }
    start = make_initial_point_fn(model=model, overrides=last)(int(rng.integers(2**30)))
    switches = [model[each.indicator] for each in records.values() if each.indicator]
    with model:
        selected = _select(model, [model[name] for name in records], switches)
        density = Density(model, selected, True, None, start, cheap_flips=False)
    chain = Chain(density, start)
    load_start(model, chain, start)
    steps = [_step_for(model, each, rng) for each in density.held]
    return Landscape(chain, start, steps, integer_grids(model, chain))


def _step_for(model: pm.Model, value: Any, rng: np.random.Generator) -> Any:
    rv = model.values_to_rvs[value]
    method: Any = max(STEP_METHODS, key=lambda each: each._competence(rv, False))
    if not method.__module__.startswith("pymc.step_methods"):
        raise Untrusted(f"{rv.name!r} needs a sampler that keeps a state of its own")
    return method([rv], model=model, rng=rng.spawn(1)[0])


def run_estimator(
    landscape: Landscape,
    draws: int,
    rng: np.random.Generator,
    advance: Callable[[float], None],
    mixture: Mixture | None = None,
) -> Estimator:
    """For a fit of so many draws. `advance` hears the share of the work that each batch is."""
    chain, kept = landscape.chain, int(np.clip(draws // 2, FEWEST_DRAWS, MOST_DRAWS))
    swaps = 0 if landscape.has_gradient else min(landscape.terms, 100)
    learnt = warmup.start(chain, swaps=swaps, mixture=mixture)
    if landscape.steps:
        for _ in range(TUNE):
            sampler.step(chain, learnt, 1, True, rng)
            landscape.step_others(rng)
            advance(1 / (TUNE + kept))
        warmup.finish(learnt, chain)
        for step in landscape.steps:
            step.stop_tuning()
    else:
        for batch in sampler.warm_up(chain, learnt, TUNE, rng):
            advance(batch / (TUNE + kept))
    made = []
    for part in np.array_split(range(kept), 20):
        made.append(landscape.draw(learnt, len(part), rng))
        advance(len(part) / (TUNE + kept))
    points, statistics = (np.concatenate(each)[None] for each in zip(*made))
    return Estimator(landscape, learnt, points, statistics, 2 * draws, rng)


def check_draws(estimator: Estimator, variables: Sequence[Variable]) -> None:
    """The new chain must have found the posterior that the fit did."""
    theirs = np.concatenate([each.values for each in variables], axis=2)
    ours = np.array([each[: estimator.landscape.values] for each in estimator.points])[None]
    variance = np.maximum(ours.var(axis=(0, 1)), theirs.var(axis=(0, 1)))
    noise = sum(1 / np.nan_to_num(ess.ess(each), nan=np.inf) for each in (ours, theirs))
    gap = np.abs(ours.mean(axis=(0, 1)) - theirs.mean(axis=(0, 1)))
    if (apart := gap > (0.5 + 6 * np.sqrt(noise)) * np.sqrt(variance)).any():
        labels = np.array([label for each in variables for label in each.labels])
        raise Apart(f"a new chain of this model disagrees with the fit on {listing(labels[apart])}")
