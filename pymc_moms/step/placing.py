"""Changes of state that keep no posterior, and so belong to early warm-up alone."""

import numpy as np

from pymc_moms.moves import sweeps
from pymc_moms.step.chain import Chain
from pymc_moms.step.fitting import Warmup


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
        if (height := chain.begin()) > best[0]:
            best = (height, point.copy())
    point[:] = best[1]
    entered = best[0] > -np.inf and np.isfinite(chain.begin()) and chain.is_allowed()
    if not entered:
        point[:] = before
    chain.begin()
    return bool(entered)


def climb_to_mode(warmup: Warmup, chain: Chain) -> None:
    """Newton steps toward the mode, for a start so far out that proposals would be refused."""
    if warmup.approximation is None:
        return
    point, count = chain.target.point, chain.count
    still = warmup.tuning._replace(glides=0)
    for _ in range(5):
        surrogate = chain.surrogate(warmup.approximation._replace(reference=point[:count].copy()))
        before, height = point.copy(), chain.begin()
        sweeps.informed_sweep(
            chain.target,
            chain.selection,
            surrogate,
            still,
            chain.report,
            False,
            np.random.default_rng(0),
        )
        step = np.where(before[:count] != 0, surrogate.tableau.cross - before[:count], 0.0)
        step = np.r_[step, np.zeros(chain.values - count), step @ warmup.carry[:count]]
        for share in (0.99, 0.3, 0.1):
            point[:] = before + share * step
            if chain.begin() > height + 2 * np.count_nonzero(before[:count]) + 10:
                break
        else:
            point[:] = before
            chain.begin()
            return
        warmup.approximation.reference[:] = point[:count]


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
