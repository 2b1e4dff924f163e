"""What warm-up learns, and how the proposals are fitted to it."""

from dataclasses import dataclass, field

import numpy as np

from pymc_moms.moves.acceptance import DECAY, TARGET_RATE
from pymc_moms.moves.hop import Landings
from pymc_moms.moves.partners import find_partners
from pymc_moms.moves.surrogate import Approximation
from pymc_moms.moves.tuning import Tuning
from pymc_moms.priors.subspaces import SubspacesPrior
from pymc_moms.step import curvature, search
from pymc_moms.step.chain import Chain
from pymc_moms.step.plan import Plan

FULL_MODEL_DRAWS = 50
SD_TO_SCALE = 2.4
"""A random walk on a Normal reaches the target rate at this many SDs."""


@dataclass
class Warmup:
    """What one chain has learnt so far."""

    tuning: Tuning
    plan: Plan
    centre: np.ndarray
    spread: np.ndarray
    """With `centre`, where each value lies when it is not on a point mass."""
    walks: np.ndarray
    carry: np.ndarray
    draw: int = 0
    in_full_model: bool = False
    approximation: Approximation | None = None
    landings: Landings | None = None
    window: np.ndarray = field(default_factory=lambda: np.zeros((4, 0)))
    """Since the last fit: draws, and the count, sum and sum of squares of each value off 0."""
    snapshots: list[curvature.Snapshot] = field(default_factory=list)


def off_points(warmup: Warmup, chain: Chain) -> np.ndarray:
    """Which selectable values are not on a point mass."""
    values = chain.target.point[: chain.values]
    free = values != 0
    for each, span in zip(chain.density.selected, chain.spans):
        if isinstance(each.prior, SubspacesPrior):
            free[span] = ~np.isin(values[span], list(each.prior.points.values()))
    return free


def find_scales(warmup: Warmup, chain: Chain, climb: bool) -> None:
    count, point = chain.count, chain.target.point
    starts = np.where(off_points(warmup, chain), point[: chain.values], warmup.centre)
    for each, span in zip(chain.density.selected, chain.spans):
        if isinstance(each.prior, SubspacesPrior) and each.prior.regions and warmup.draw == 0:
            starts[span] = each.prior.quartiles[1, 0]
    sd = warmup.tuning.scale / SD_TO_SCALE
    search.find_scales(chain.with_predictor(), starts[:count], sd[:count], climb)
    if chain.values > count:
        search.find_scales(chain.target, starts, sd, False)
    chain.begin()
    warmup.tuning.scale[:] = SD_TO_SCALE * np.clip(sd, 1e-30, 1e30)
    warmup.centre = np.where(off_points(warmup, chain), point[: chain.values], starts)
    warmup.spread = warmup.tuning.scale / SD_TO_SCALE
    warmup.landings = _landings(warmup, chain)


def adapt_scales(warmup: Warmup, walked: np.ndarray) -> None:
    """The Robbins-Monro update of the paper's Appendix D, for each value that took a walk."""
    took = walked >= 0
    warmup.walks[took] += 1
    warmup.tuning.scale[took] *= np.exp((walked[took] - TARGET_RATE) / warmup.walks[took] ** DECAY)
    walked[:] = -1.0


def fit(warmup: Warmup, chain: Chain) -> None:
    """Refit the proposals to the draws since the last fit."""
    count, point = chain.count, chain.target.point
    draws, seen, total, squares = warmup.window
    mean = warmup.centre + total / np.maximum(seen, 1)
    reference = mean * seen / draws if draws.all() else point[: chain.values].copy()
    variance = (squares - total**2 / np.maximum(seen, 1)) / np.maximum(seen - 1, 1)
    sd = warmup.tuning.scale / SD_TO_SCALE
    warmup.spread = np.where(
        seen >= 5, np.sqrt(np.maximum(variance, (0.3 * sd) ** 2)), warmup.spread
    )
    warmup.centre = np.where((seen >= 5) & (mean != 0), mean, warmup.centre)
    warmup.window[:] = 0.0
    warmup.landings = _landings(warmup, chain)
    if chain.gradient is None:
        return

    most = int(np.clip(600 // chain.values, 1, 8 if warmup.draw > FULL_MODEL_DRAWS else 2))
    snapshots = warmup.snapshots[-most:] or [curvature.take_snapshot(chain)]
    with np.errstate(all="ignore"):
        warmup.carry, matrix = curvature.measure(chain, snapshots, sd, warmup.carry)
    if count == 0:
        return
    inside = np.where(point[: chain.values] != 0, point[: chain.values], chain.typical())
    support = np.ascontiguousarray(search.find_support(chain, inside)[:, :count])
    warmup.approximation = Approximation(
        reference[:count].copy(),
        matrix,
        warmup.carry,
        _probe(matrix, sd[:count]),
        _knots(warmup.centre[:count], warmup.spread[:count], support),
        support,
    )
    spaces = chain.density.spaces
    offsets = np.cumsum([0, *(len(space.names) for space in spaces)])
    term = np.concatenate([space.term + offset for space, offset in zip(spaces, offsets)])
    partners = find_partners(matrix, term, np.isfinite(chain.selection.log_odds))
    warmup.tuning = warmup.tuning._replace(partners=partners)
    warmup.plan.age = min(warmup.plan.age, 10)


def _probe(matrix: np.ndarray, sd: np.ndarray) -> np.ndarray:
    """A direction of about one posterior SD that involves every coefficient."""
    diagonal = np.diag(matrix)
    informed = diagonal * sd**2 > 1e-12
    probe = informed * (-1.0) ** np.arange(len(sd)) / np.sqrt(np.where(informed, diagonal, 1.0))
    probe = np.clip(probe, -100 * sd, 100 * sd) / np.sqrt(len(sd))
    return probe / max(1.0, np.sqrt(probe @ matrix @ probe))


def _knots(centre: np.ndarray, spread: np.ndarray, support: np.ndarray) -> np.ndarray:
    """Three values around each coefficient's posterior, inside its slab's support."""
    lower, upper = support
    spread = np.minimum(spread, (upper - lower) / 3)
    middle = np.clip(centre, lower + 1.3 * spread, upper - 1.3 * spread)
    knots = middle + spread * np.array([[-1.0], [0.0], [1.0]])
    return np.where(knots == 0, 1e-3 * spread, knots)


def _landings(warmup: Warmup, chain: Chain) -> Landings:
    """Propose each point, each region's prior, and the posterior off the points."""
    rows = []
    for each, span in zip(chain.density.selected, chain.spans):
        if isinstance(prior := each.prior, SubspacesPrior):
            for i, j in enumerate(np.r_[span]):
                low, middle, high = prior.quartiles[:, :, i]
                row = [(point, 0.0) for point in prior.points.values() for _ in range(2)]
                row += zip(middle, high - low)
                widths = (1.2, 1.2, 3.0) if prior.regions else ()
                rows.append(
                    row + [(warmup.centre[j], width * warmup.spread[j]) for width in widths]
                )
    table = np.zeros((2, len(rows), max(map(len, rows), default=0)))
    for i, row in enumerate(rows):
        table[:, i, : len(row)] = np.transpose(row)
    return Landings(np.array([len(row) for row in rows], np.int64), *table)
