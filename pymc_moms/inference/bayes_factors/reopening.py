"""From a model and any fit of it to an estimator, which needs a short chain of its own."""

from collections.abc import Callable, Sequence
from typing import Any

import numpy as np
import pymc as pm
from pymc.backends.arviz import find_constants, find_observations
from pymc.initial_point import make_initial_point_fn
from pymc.step_methods import STEP_METHODS

from pymc_moms._checks import listing
from pymc_moms._compat import Fit, get_group
from pymc_moms._record import SUFFIX, decode, read_records
from pymc_moms.chain import sampler, warmup
from pymc_moms.chain.memory import Chain
from pymc_moms.graph.density import Density
from pymc_moms.inference.bayes_factors.estimator import Estimator
from pymc_moms.inference.bayes_factors.landscape import Landscape
from pymc_moms.inference.bayes_factors.stations import Untrusted
from pymc_moms.inference.step import _select, load_start
from pymc_moms.priors.following import follow_model
from pymc_moms.priors.selectable import prior_of
from pymc_moms.results import mixing
from pymc_moms.results.reading import Variable

TUNE = 500
FEWEST_DRAWS, MOST_DRAWS = 400, 2000

_CURE = "Pass the model that was sampled, with the data that it had then."


def check_model(fit: Fit, model: pm.Model) -> None:
    """Refuse a model that is plainly not the fit's."""
    records, free = read_records(fit), {rv.name: rv for rv in model.free_RVs}
    selectable = {name for name, rv in free.items() if prior_of(rv)}
    if odd := (set(records) - set(free)) | (selectable - set(records)):
        raise ValueError(f"Only one of `fit` and `model` has {listing(sorted(odd))}. {_CURE}")
    follow_model(model)
    changed = []
    for group, now in (("observed_data", find_observations), ("constant_data", find_constants)):
        then = get_group(fit, group)
        for name, value in now(model).items() if then is not None else ():
            if name not in then:
                continue
            if name.endswith(SUFFIX):
                old, new = decode(then[name].values), decode(np.asarray(value))
                same = all(old.get(key) == new.get(key) for key in ("kind", "labels"))
                same &= np.shape(old["prior"]) == np.shape(new["prior"])
                same = same and np.allclose(old["prior"], new["prior"], atol=0.02)
            else:
                kept, given = np.ravel(then[name].values), np.ravel(value)
                same = kept.shape == given.shape and np.allclose(kept, given, equal_nan=True)
            changed += [] if same else [name.removesuffix(SUFFIX)]
    if changed:
        raise ValueError(f"`model` differs from `fit` in {listing(changed)}. {_CURE}")


def open_landscape(fit: Fit, model: pm.Model, rng: np.random.Generator) -> Landscape:
    """Compiled, and at the fit's last draw."""
    records, posterior = read_records(fit), get_group(fit, "posterior")
    last = {
        rv.name: posterior[rv.name].isel(chain=0, draw=-1).values
        for rv in model.free_RVs
        if rv.name in posterior and {"chain", "draw"} <= set(posterior[rv.name].dims)
    }
    start = make_initial_point_fn(model=model, overrides=last)(int(rng.integers(2**30)))
    switches = [model[each["indicator"]] for each in records.values() if "indicator" in each]
    with model:
        selected = _select(model, [model[name] for name in records], switches)
        density = Density(model, selected, True, None, start, cheap_flips=False)
    chain = Chain(density, start)
    load_start(model, chain, start)
    return Landscape(chain, start, [_step_for(model, each, rng) for each in density.held])


def _step_for(model: pm.Model, value: Any, rng: np.random.Generator) -> Any:
    rv = model.values_to_rvs[value]
    method: Any = max(STEP_METHODS, key=lambda each: each._competence(rv, False))
    if not method.__module__.startswith("pymc.step_methods"):
        raise Untrusted(f"{rv.name!r} needs a sampler that keeps a state of its own")
    return method([rv], model=model, rng=rng.spawn(1)[0])


def run_estimator(
    landscape: Landscape, draws: int, rng: np.random.Generator, advance: Callable[[float], None]
) -> Estimator:
    """For a fit of so many draws. `advance` hears the share of the work that each batch is."""
    chain, kept = landscape.chain, int(np.clip(draws // 2, FEWEST_DRAWS, MOST_DRAWS))
    learnt = warmup.start(chain, swaps=0 if landscape.has_gradient else min(landscape.terms, 100))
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
    noise = sum(1 / np.nan_to_num(mixing.ess(each), nan=np.inf) for each in (ours, theirs))
    gap = np.abs(ours.mean(axis=(0, 1)) - theirs.mean(axis=(0, 1)))
    if (apart := gap > (0.5 + 6 * np.sqrt(noise)) * np.sqrt(variance)).any():
        labels = np.array([label for each in variables for label in each.labels])
        raise Untrusted(
            f"a new chain of this model disagrees with the fit on {listing(labels[apart])}"
        )
