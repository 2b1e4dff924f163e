"""Changes of state that keep no posterior, and so belong to early warm-up alone."""

import numpy as np
import scipy.optimize

from pymc_moms.mcmc.adaptation import curvature
from pymc_moms.mcmc.adaptation.proposals import SD_TO_SCALE, Warmup, support_of
from pymc_moms.mcmc.chain import Chain


def enter_full_model(chain: Chain, centre: np.ndarray) -> bool:
    count, point = chain.count, chain.target.point
    expected = sum(space.marginal @ space.width for space in chain.density.spaces)
    if count == 0 or count > max(50, min(500, chain.density.observations / 5, 5 * expected)):
        return False
    term = np.concatenate(
        [
            chain.selection.log_odds[chain.selection.owner == k][space.term]
            for k, space in enumerate(chain.density.spaces)
        ]
    )
    entering, before = np.flatnonzero((point[:count] == 0) & (term > -np.inf)), point.copy()
    best = (-np.inf, before)
    for shrink in (1.0, 1e-3, 1e-9):  # A slab's typical value can be absurd for raw predictors.
        point[entering] = shrink * centre[entering]
        # On the log scale, or a slab with a pole at 0 would always be entered there.
        if (height := chain.begin() + len(entering) * np.log(shrink)) > best[0]:
            best = (height, point.copy())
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
    """Go uphill from a start so far out that proposals would be refused. True if it was.

    Locations and scales take turns, and hierarchical scales stay: a joint mode would be the tip of
    a funnel.
    """
    point, count = chain.target.point, chain.count
    included = np.flatnonzero((point[:count] != 0) & ~chain.target.frozen[:count])
    hierarchical = [each for layer in chain.levels.layers for each in layer.scales]
    scales = np.setdiff1d(np.concatenate([np.zeros(0, int), *chain.scales]), hierarchical)
    bounds, sd = bounds_of(chain), np.ones(len(point))
    for attempt in range(6):
        found = curvature.conditional_sds(chain, [curvature.take_snapshot(chain)])
        sd[:] = np.where(found > 0, found, 1.0)
        sd[: chain.values] = warmup.tuning.scale / SD_TO_SCALE
        moved = [
            ascend(chain, free, sd[free], bounds[:, free])
            for free in (np.concatenate([included, *chain.blocks]), scales)
        ]
        chain.begin()
        if not any(moved):
            return attempt > 0
    return True


def ascend(
    chain: Chain, free: np.ndarray, sd: np.ndarray, bounds: np.ndarray, to_top: bool = False
) -> bool:
    """Move the `free` positions uphill: if they are far out, or else only with `to_top`."""
    point, trial = chain.target.point, chain.target.trial
    start = point[free]

    def depth(steps: np.ndarray) -> tuple[float, np.ndarray]:
        trial[:] = point
        trial[free] = start + sd * steps
        height, gradient = chain.height_and_gradient()
        if not (np.isfinite(height) and np.isfinite(gradient[free]).all()):
            return 1e300, np.zeros(len(free))
        return -height, -sd * gradient[free]

    with np.errstate(all="ignore"):
        before, slope = depth(np.zeros(len(free)))
        # At a draw from the posterior, each coordinate adds about 1.
        far = bool(slope @ slope > (0 if to_top else 10 * len(free) + 30))
        if far:
            limits = scipy.optimize.Bounds(*(0.99 * (bounds - start) / sd))
            steps, flat = (40, 0.02) if to_top else (150, 0.3)
            options = {"maxiter": steps, "gtol": flat, "ftol": 0.0}
            found = scipy.optimize.minimize(
                depth, np.zeros(len(free)), jac=True, bounds=limits, options=options
            )
            end = start + sd * found.x
            if far := bool(depth(found.x)[0] < before - (0 if to_top else 1)):
                point[free] = np.where(end == 0, start, end)
    trial[:] = point
    return far


def disperse(chain: Chain, rng: np.random.Generator) -> None:
    """Drop about half the terms, of those that the data can do without."""
    point = chain.target.point
    for space, span in zip(chain.density.spaces, chain.spans):
        for term in np.flatnonzero(rng.random(len(space.names)) < 0.5)[::-1]:
            before, height = point.copy(), chain.begin()
            point[span][space.term == term] = 0.0
            if not (chain.begin() > height - 15 and chain.is_allowed()):
                point[:] = before
    chain.begin()
