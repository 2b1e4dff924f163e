"""The mixture over the modes that a search has found: building it, using it and checking it.

Each model has a component at each mode, and a defensive one as wide as its prior (Hesterberg,
1995). The kernels that jump with the mixture are in `mcmc.state.mixture`.
"""

import numpy as np
from scipy.special import logsumexp, softmax

from pymc_moms.mcmc.chain import Chain
from pymc_moms.mcmc.modes.multistart import NEGLIGIBLE, Search
from pymc_moms.mcmc.state import mixture as kernels
from pymc_moms.mcmc.state.mixture import Jumps, Mixture
from pymc_moms.mcmc.state.target import Target
from pymc_moms.numerics.jit import entry

DEFENSIVE_SHARE = 0.05
START_SHARE = 1e-4
"""A chain may start in a mode that has this share of the best one's mass."""
MAJOR_SHARE, FEWEST_ENTRIES = 0.1, 4
"""A mode with this share of the mass must be entered this often, unless it has nearly all."""


def _weights(log_mass: np.ndarray) -> np.ndarray:
    """The masses as weights, partly tempered since Laplace's approximation can be far off."""
    return np.maximum(0.75 * softmax(log_mass) + 0.25 * softmax(0.3 * log_mass), 1e-200)


def mixture_of(search: Search, held_sd: np.ndarray) -> Mixture:
    """The mixture over a search's modes: by model, the best first and the defensive one last."""
    importance, domain = dict(zip(search.modes, search.importance())), search.domain
    models, parts = [], []
    for model, modes in search.by_model.items():
        modes = sorted(modes, key=lambda each: -each.log_mass)
        kept = [each for k, each in enumerate(modes) if k < 2 or importance[each] > NEGLIGIBLE]
        if not kept:
            continue
        prior, total = domain.range(model), logsumexp([each.log_mass for each in kept])
        wide = np.diag(np.where((prior.scale > 0) & ~search.held, prior.scale, 1.0))
        middle = np.where(search.held, search.point, prior.quantiles[len(prior.quantiles) // 2])
        parts += [(each.log_mass, each.centre, each.factor) for each in kept]
        parts.append((total + np.log(DEFENSIVE_SHARE), middle, wide))
        models.append((prior.bounds, len(parts)))
    log_mass, centre, factor = map(np.array, zip(*parts))
    factor = factor * np.where(search.held, held_sd, 1.0)[:, None]
    bounds, last = map(np.array, zip(*models))
    components = log_mass, _weights(log_mass), centre, factor, np.ones(len(log_mass))
    return Mixture(domain.positions, domain.atoms, bounds, np.r_[0, last], *components)


def restrict(mixture: Mixture, models: np.ndarray) -> Mixture | None:
    """The part of a mixture in the models that this mask picks; None if there are none."""
    sizes = np.diff(mixture.first)
    if not (kept := np.repeat(models, sizes)).any():
        return None
    return mixture._replace(
        bounds=mixture.bounds[models],
        first=np.cumsum([0, *sizes[models]]),
        log_mass=mixture.log_mass[kept],
        weight=_weights(mixture.log_mass[kept]),
        centre=mixture.centre[kept],
        factor=mixture.factor[kept],
        step_factor=mixture.step_factor[kept],
    )


def has_several_modes(mixture: Mixture | None) -> bool:
    return mixture is not None and bool((np.diff(mixture.first) > 2).any())


def expected_shares(mixture: Mixture) -> np.ndarray:
    """Each component's share of the posterior by Laplace's approximation; 0 if defensive."""
    defensive = np.isin(np.arange(len(mixture.weight)), mixture.first - 1)
    return softmax(np.where(defensive, -np.inf, mixture.log_mass))


@entry
def _place(jumps: Jumps, which: np.ndarray, rng: np.random.Generator, points: np.ndarray) -> None:
    for row, k in enumerate(which):
        for i in range(jumps.work.shape[1]):
            jumps.work[1, i] = kernels.draw_z(rng) if k < 0 else 0.0
        kernels.place(jumps, kernels.pick(jumps.mixture.weight, rng) if k < 0 else k, points[row])


def _points(
    chain: Chain, mixture: Mixture, which: np.ndarray, rng: np.random.Generator
) -> np.ndarray:
    """The chain's point with each of these components' centres, or a draw for each −1."""
    points = np.tile(chain.target.point, (len(which), 1))
    _place(chain.jumps(mixture), which, rng, points)
    return points


def centres(chain: Chain, mixture: Mixture, which: np.ndarray) -> np.ndarray:
    """The chain's point, moved to the centre of each of these components."""
    return _points(chain, mixture, which, np.random.default_rng(0))


def draw(chain: Chain, mixture: Mixture, count: int, rng: np.random.Generator) -> np.ndarray:
    """Draws from the mixture, with the chain's values at the positions that it does not cover."""
    return _points(chain, mixture, np.full(count, -1), rng)


@entry
def _log_ratios(target: Target, jumps: Jumps, points: np.ndarray, out: np.ndarray) -> None:
    for row, point in enumerate(points):
        model = kernels.find_model(jumps.mixture, point)
        if model >= 0:
            for i in range(len(target.trial)):
                target.trial[i] = point[i]
            out[row] = kernels.log_posterior(target, jumps.remainder_function)
            out[row] -= kernels.log_mixture(jumps, model, point)


def log_ratios(chain: Chain, mixture: Mixture, points: np.ndarray) -> np.ndarray:
    """Log of posterior over mixture density, or NaN outside its models. Then `begin` the chain."""
    out = np.full(len(points), np.nan)
    _log_ratios(chain.target, chain.jumps(mixture), np.ascontiguousarray(points), out)
    return out


@entry
def _classify(jumps: Jumps, points: np.ndarray, out: np.ndarray) -> None:
    for row, point in enumerate(points):
        model = kernels.find_model(jumps.mixture, point)
        if model >= 0:
            kernels.log_mixture(jumps, model, point)
            out[row] = jumps.mixture.first[model]
            for k in range(out[row] + 1, jumps.mixture.first[model + 1] - 1):
                if jumps.shares[k] > jumps.shares[out[row]]:
                    out[row] = k


def classify(chain: Chain, mixture: Mixture, points: np.ndarray) -> np.ndarray:
    """The mode that each point is most likely to belong to, or −1 outside the mixture's models."""
    out = np.full(len(points), -1)
    _classify(chain.jumps(mixture), np.ascontiguousarray(points), out)
    return out


def lesser_share(mixture: Mixture) -> float:
    """The part of the posterior that is expected outside the best mode of its model."""
    return 1 - expected_shares(mixture)[mixture.first[:-1]].sum()


def chains_mix(chain: Chain, mixture: Mixture, points: np.ndarray) -> bool:
    """Whether these draws, by chain, keep returning to every major mode of the mixture."""
    expected = expected_shares(mixture)
    found = np.array([classify(chain, mixture, each) for each in points])
    if (found < 0).mean() > 0.5:  # Too many models to list. R-hat must tell, as chains start apart.
        return len(points) > 1 or lesser_share(mixture) < MAJOR_SHARE
    return revisits_modes(found, expected)


def revisits_modes(found: np.ndarray, expected: np.ndarray) -> bool:
    """Whether chains keep entering each major mode, given each draw's mode and their shares."""
    entered = found[:, 1:][found[:, 1:] != found[:, :-1]]
    return all(
        (entered == k).sum() >= FEWEST_ENTRIES
        or (expected[k] > 1 - MAJOR_SHARE and (found == k).mean() > 1 - MAJOR_SHARE)
        for k in np.flatnonzero(expected > MAJOR_SHARE)
    )


def start_at_mode(chain: Chain, mixture: Mixture, number: int, given: np.ndarray) -> None:
    """Move all but the `given` positions of a chain to a mode that is not negligible.

    Chains of successive numbers get different ones, and of the same model if there are such.
    """
    shares = expected_shares(mixture)
    candidates = np.argsort(-shares)[: np.count_nonzero(shares > START_SHARE * shares.max())]
    models = np.searchsorted(mixture.first, candidates, side="right")
    if (lesser := ~np.isin(candidates, mixture.first)).any():
        candidates = candidates[models == models[lesser.argmax()]]
    point, before = chain.target.point, chain.target.point.copy()
    (centre,) = centres(chain, mixture, candidates[[number % len(candidates)]])
    point[:] = np.where(given, before, centre)
    if not (np.isfinite(chain.begin()) and chain.is_allowed()):
        point[:] = before
        chain.begin()
