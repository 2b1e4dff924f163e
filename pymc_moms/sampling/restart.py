"""An estimator for a fit whose sampler is gone, made by a short new chain from its last draw."""

from collections.abc import Sequence
from typing import Any

import numpy as np
import pymc as pm
from pymc.initial_point import make_initial_point_fn

from pymc_moms.backend.density import Density
from pymc_moms.common.checks import listing
from pymc_moms.common.tasks import Advance, progress
from pymc_moms.compat.pymc_internals import default_step
from pymc_moms.evidence.estimator import Unreliable
from pymc_moms.evidence.pymc_model.estimator import ChainsDisagree, ModelEstimator
from pymc_moms.evidence.pymc_model.target import TargetPosterior
from pymc_moms.evidence.table import EstimateTable
from pymc_moms.fit.groups import Fit, get_group
from pymc_moms.fit.record import read_records
from pymc_moms.fit.variables import Variable
from pymc_moms.mcmc import sampler
from pymc_moms.mcmc.adaptation import warmup
from pymc_moms.mcmc.adaptation.proposals import Warmup
from pymc_moms.mcmc.chain import Chain
from pymc_moms.mcmc.state.mixture import Mixture
from pymc_moms.numerics import ess
from pymc_moms.sampling.modes import find_modes
from pymc_moms.sampling.profile_modes import integer_grids
from pymc_moms.sampling.step import load_start, select_variables

TUNE = 500
FEWEST_DRAWS, MOST_DRAWS = 400, 2000


def restart(
    table: EstimateTable,
    model: pm.Model,
    draws: int,
    rng: np.random.Generator,
    progressbar: bool,
    exhaustive: bool = False,
) -> ModelEstimator:
    """An estimator for the table's fit, whose effort is in proportion to so many `draws`."""
    kept = int(np.clip(draws // 2, FEWEST_DRAWS, MOST_DRAWS))
    with progress("Warming up", TUNE + kept, progressbar) as advance:
        target = _compile(table.fit, model, rng)
        modes = find_modes(model, target.chain, rng)
        learnt, new_draws = _run_chain(target, modes.mixture, kept, rng, advance)
        estimator = ModelEstimator(target, learnt, new_draws, 2 * draws, rng, exhaustive)
    points = np.array(estimator.points)[None]
    if not modes.are_all_sampled(target.chain, points):
        table.flag_modes()
    _check_agreement(points[..., : target.values], table.variables)
    return estimator


def _compile(fit: Fit, model: pm.Model, rng: np.random.Generator) -> TargetPosterior:
    """The model's posterior, with its chain at the fit's last draw."""
    records, posterior = read_records(fit), get_group(fit, "posterior")
    last = {
        rv.name: posterior[rv.name].isel(chain=0, draw=-1).values
        for rv in model.free_RVs
        if rv.name in posterior and {"chain", "draw"} <= set(posterior[rv.name].dims)
    }
    start = make_initial_point_fn(model=model, overrides=last)(int(rng.integers(2**30)))
    switches = [model[each.indicator] for each in records.values() if each.indicator]
    with model:
        selected = select_variables(model, [model[name] for name in records], switches)
        density = Density(model, selected, True, None, start)
    chain = Chain(density, start)
    load_start(model, chain, start)
    steps = [_step_for(model, each, rng) for each in density.held]
    return TargetPosterior(chain, start, steps, integer_grids(model, chain))


def _step_for(model: pm.Model, value: Any, rng: np.random.Generator) -> Any:
    """The step that PyMC would assign to a variable that the chain cannot move."""
    rv = model.values_to_rvs[value]
    method: Any = default_step(rv, False)
    if not method.__module__.startswith("pymc.step_methods"):
        raise Unreliable(f"{rv.name!r} needs a sampler that keeps a state of its own")
    return method([rv], model=model, rng=rng.spawn(1)[0])


def _run_chain(
    target: TargetPosterior,
    mixture: Mixture | None,
    draws: int,
    rng: np.random.Generator,
    advance: Advance,
) -> tuple[Warmup, sampler.Draws]:
    """Warm up and draw. The draws get an axis for their one chain."""
    chain = target.chain
    swaps = 0 if target.has_gradient else min(target.terms, 100)
    learnt = warmup.start(chain, swaps=swaps, mixture=mixture)
    if target.steps:
        for _ in range(TUNE):
            sampler.step(chain, learnt, 1, True, rng)
            target.step_held_variables(rng)
            advance(1)
        warmup.finish(learnt, chain)
        for step in target.steps:
            step.stop_tuning()
    else:
        for batch in sampler.warm_up(chain, learnt, TUNE, rng):
            advance(batch)
    made = []
    for part in np.array_split(range(draws), 20):
        made.append(target.draw(learnt, len(part), rng))
        advance(len(part))
    points, statistics = (np.concatenate(each)[None] for each in zip(*made))
    return learnt, (points, statistics)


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
