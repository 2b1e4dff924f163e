"""A new chain for a model that has been fitted, where the fit's own chain is gone."""

from collections.abc import Sequence
from typing import Any

import numpy as np
import pymc as pm
from pymc.initial_point import make_initial_point_fn

from pymc_moms.backend.density import Density
from pymc_moms.common.tasks import Advance
from pymc_moms.compat.pymc_internals import default_step, has_usual_step
from pymc_moms.evidence.estimator import Unreliable
from pymc_moms.evidence.pymc_model.target import TargetPosterior
from pymc_moms.fit.groups import Fit, get_group
from pymc_moms.fit.record import read_records
from pymc_moms.mcmc import sampler
from pymc_moms.mcmc.adaptation import warmup
from pymc_moms.mcmc.adaptation.proposals import Warmup
from pymc_moms.mcmc.chain import Chain
from pymc_moms.mcmc.sampler import Draws
from pymc_moms.mcmc.state.mixture import Mixture
from pymc_moms.priors.graphs import Tensor, without_c
from pymc_moms.sampling.step import load_start, select_variables

RESTART_TUNE = 500


def compile_posterior(
    fit: Fit | None, model: pm.Model, rng: np.random.Generator, settings: Sequence[Tensor] = ()
) -> TargetPosterior:
    """The model's posterior, with its chain at the fit's last draw, or else at PyMC's start.

    The model may be a part of the fit's. `settings` are value variables that nothing is to move.
    """
    records = {} if fit is None else read_records(fit, required=False)
    free = {rv.name for rv in model.free_RVs}
    records = {k: each for k, each in records.items() if {k, each.indicator or k} <= free}
    posterior = {} if fit is None else get_group(fit, "posterior")
    last = {
        rv.name: posterior[rv.name].isel(chain=0, draw=-1).values
        for rv in model.free_RVs
        if rv.name in posterior and {"chain", "draw"} <= set(posterior[rv.name].dims)
    }
    seed = int(rng.integers(2**30))
    with without_c(), np.errstate(all="ignore"):
        start = make_initial_point_fn(model=model, overrides=last)(seed)
        # A stored draw may have been rounded to the edge of its support.
        if not all(np.isfinite(each).all() for each in start.values()):
            start = make_initial_point_fn(model=model)(seed)
    switches = [model[each.indicator] for each in records.values() if each.indicator]
    variables = None if fit is None else [model[name] for name in records]
    with model:
        selected = select_variables(model, variables, switches, required=False)
        density = Density(model, selected, True, None, start, discrete=True, settings=settings)
    density.stepped = [each for each in density.stepped if each not in settings]
    chain = Chain(density, start)
    load_start(model, chain, start)
    return TargetPosterior(chain, start)


def step_methods(model: pm.Model, density: Density) -> dict[Any, Any]:
    """PyMC's own step method for each variable that the chain cannot move."""
    held = [model.values_to_rvs[value] for value in density.stepped]
    for rv in held:
        if not has_usual_step(rv):
            raise Unreliable(f"{rv.name!r} needs a sampler that keeps a state of its own")
    return {rv: default_step(rv, False) for rv in held}


def add_steps(model: pm.Model, target: TargetPosterior, rng: np.random.Generator) -> None:
    """Give a posterior those steps, which are slow to compile and needed only for new draws."""
    methods = step_methods(model, target.density).items()
    target.steps = [method([rv], model=model, rng=rng.spawn(1)[0]) for rv, method in methods]


def run_chain(
    target: TargetPosterior,
    mixture: Mixture | None,
    draws: int,
    rng: np.random.Generator,
    advance: Advance,
    tune: int = RESTART_TUNE,
) -> tuple[Warmup, Draws]:
    """Warm up and draw. The draws get an axis for their one chain."""
    chain = target.chain
    swaps = 0 if target.has_gradient else min(target.terms, 100)
    learnt = warmup.start(chain, swaps=swaps, mixture=mixture)
    if target.steps:
        for _ in range(tune):
            sampler.step(chain, learnt, 1, True, rng)
            target.step_held_variables(rng)
            advance(1)
        warmup.finish(learnt, chain)
        for step in target.steps:
            step.stop_tuning()
    else:
        for batch in sampler.warm_up(chain, learnt, tune, rng):
            advance(batch)
    made = []
    for part in np.array_split(range(draws), min(draws, 20)):
        made.append(target.draw(learnt, len(part), rng))
        advance(len(part))
    points, statistics = (np.concatenate(each)[None] for each in zip(*made))
    return learnt, (points, statistics)
