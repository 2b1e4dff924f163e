"""Moving a chain to a good start. These changes keep no posterior, so only warm-up makes them."""

import numpy as np
import scipy.optimize

from pymc_moms.mcmc.adaptation import curvature
from pymc_moms.mcmc.adaptation.proposals import SD_TO_SCALE, Warmup, support_of
from pymc_moms.mcmc.chain import Chain


def enter_full_model(chain: Chain, centre: np.ndarray) -> bool:
    """Include every term that may be, unless that is far too many or impossible. True if done."""
    count, point = chain.count, chain.target.point
    expected = sum(space.marginal @ space.width for space in chain.density.spaces)
    if count == 0 or count > max(50, min(500, chain.density.observations / 5, 5 * expected)):
        return False
    possible = chain.selection.log_odds[chain.term] > -np.inf
    entering, before = np.flatnonzero((point[:count] == 0) & possible), point.copy()
    best = (-np.inf, before)
    for shrink in (1.0, 1e-3, 1e-9):  # A slab's typical value can be absurd for raw predictors.
        point[entering] = shrink * centre[entering]
        # On the log scale, or a slab with a pole at 0 would always be entered there.
        if (log_density := chain.begin() + len(entering) * np.log(shrink)) > best[0]:
            best = (log_density, point.copy())
    point[:] = best[1]
    entered = best[0] > -np.inf and np.isfinite(chain.begin()) and chain.is_allowed()
    if not entered:
        point[:] = before
    chain.begin()
    return bool(entered)


def bounds_of(chain: Chain) -> np.ndarray:
    """The lower and upper ends of each position of a point."""
    bounds = np.full((2, len(chain.target.point)), np.inf) * [[-1], [1]]
    bounds[:, : chain.values] = support_of(chain)
    return bounds


def climb(warmup: Warmup, chain: Chain) -> bool:
    """Go uphill from a start so far out that proposals would be refused. True if it was so far.

    Locations and scales take turns, and hierarchical scales stay: a joint mode would be the tip of
    a funnel.
    """
    point, count = chain.target.point, chain.count
    included = np.flatnonzero((point[:count] != 0) & ~chain.target.frozen[:count])
    hierarchical = [each for layer in chain.levels.layers for each in layer.scales]
    scales = np.setdiff1d(np.concatenate([np.zeros(0, int), *chain.scales]), hierarchical)
    bounds, sd = bounds_of(chain), np.ones(len(point))
    for attempt in range(6):
        found = curvature.conditional_sds(chain, [chain.whole_point()])
        sd[:] = np.where(found > 0, found, 1.0)
        sd[: chain.values] = warmup.tuning.scale / SD_TO_SCALE
        moved = [
            _is_far_out(chain, free, sd[free])
            and maximize(chain, free, sd[free], bounds[:, free], steps=150, flat=0.3, least_gain=1)
            for free in (np.concatenate([included, *chain.locations]), scales)
        ]
        chain.begin()
        if not any(moved):
            return attempt > 0
    return True


def _loss(
    chain: Chain, free: np.ndarray, values: np.ndarray, sd: np.ndarray
) -> tuple[float, np.ndarray]:
    """Minus the log density with the `free` positions at `values`, and its gradient in SDs."""
    chain.target.trial[free] = values
    log_density, gradient = chain.log_target_and_gradient()
    chain.target.trial[free] = chain.target.point[free]
    if not (np.isfinite(log_density) and np.isfinite(gradient[free]).all()):
        return 1e300, np.zeros(len(free))
    return -log_density, -sd * gradient[free]


@np.errstate(all="ignore")
def _is_far_out(chain: Chain, free: np.ndarray, sd: np.ndarray) -> bool:
    """Whether the gradient is far longer than at a posterior draw, where each SD adds about 1."""
    chain.target.trial[:] = chain.target.point
    slope = _loss(chain, free, chain.target.point[free], sd)[1]
    return bool(slope @ slope > 10 * len(free) + 30)


@np.errstate(all="ignore")
def maximize(
    chain: Chain,
    free: np.ndarray,
    sd: np.ndarray,
    bounds: np.ndarray,
    steps: int = 40,
    flat: float = 0.02,
    least_gain: float = 0.0,
) -> bool:
    """Move the `free` positions of the chain's point uphill by L-BFGS-B. True if they moved.

    It stops after so many `steps`, or where no slope exceeds `flat` per SD. The point stays as it
    was unless the log density rises by more than `least_gain`.
    """
    point, start = chain.target.point, chain.target.point[free]
    chain.target.trial[:] = point
    before, slope = _loss(chain, free, start, sd)
    if not slope @ slope > 0:
        return False
    found = scipy.optimize.minimize(
        lambda shift: _loss(chain, free, start + sd * shift, sd),
        np.zeros(len(free)),
        jac=True,
        bounds=scipy.optimize.Bounds(*(0.99 * (bounds - start) / sd)),
        options={"maxiter": steps, "gtol": flat, "ftol": 0.0},
    )
    end = start + sd * found.x
    if moved := bool(_loss(chain, free, end, sd)[0] < before - least_gain):
        point[free] = chain.target.trial[free] = np.where(end == 0, start, end)
    return moved


def disperse(chain: Chain, rng: np.random.Generator) -> None:
    """Drop about half of the terms at random, but none that the data need."""
    point = chain.target.point
    for space, span in zip(chain.density.spaces, chain.spans):
        for term in np.flatnonzero(rng.random(len(space.names)) < 0.5)[::-1]:
            before, log_density = point.copy(), chain.begin()
            point[span][space.term == term] = 0.0
            if not (chain.begin() > log_density - 15 and chain.is_allowed()):
                point[:] = before
    chain.begin()
