"""Warm-up: everything that the step learns before the kept draws, and when.

The schedule does not depend on the length of warm-up, which PyMC 5 does not tell a step:

- Draw 0 enters the full model, if it exists and is not absurd, and finds each coefficient's scale.
- Up to draw 50 the chain stays there, as in the paper. Then it drops weak terms at random, so that
  chains set out from different models, and the indicators move.
- Scales follow the Robbins-Monro rule throughout, and the surrogate is refitted ever more seldom.
"""

from dataclasses import dataclass, field

import numpy as np

from pymc_moms.moves import sweeps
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
_EARLY_FITS = (5, 20)


def next_fit(draw: int) -> int:
    """The first draw after this one at which the surrogate is refitted."""
    fit = next((early for early in _EARLY_FITS if early > draw), FULL_MODEL_DRAWS)
    while fit <= draw:
        fit *= 3
    return fit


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


def start(chain: Chain, barker: bool, swaps: int, tune: bool) -> Warmup:
    """Find scales, and a first surrogate. Without warm-up, the chain's point stays as it is."""
    values, terms = chain.values, len(chain.selection.included)
    typical = chain.typical()
    centre = np.where(typical == 0, 1e-12, typical)
    warmup = Warmup(
        Tuning(np.ones(values), np.ones(terms), np.zeros((0, 3), np.int64), barker, swaps),
        Plan(np.full(terms, 0.1)),
        centre,
        spread=np.ones(values),
        walks=np.zeros(values),
        carry=np.zeros((values, len(chain.target.point) - values)),
        window=np.zeros((4, values)),
    )
    warmup.in_full_model = tune and _enter_full_model(chain, centre)
    _find_scales(warmup, chain, climb=tune)
    if not tune:
        finish(warmup, chain)
    return warmup


def _enter_full_model(chain: Chain, centre: np.ndarray) -> bool:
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
        best = max(
            best,
            (np.nan_to_num(chain.begin(), nan=-np.inf, neginf=-np.inf), point.copy()),
            key=lambda pair: pair[0],
        )
    point[:] = best[1]
    entered = best[0] > -np.inf and np.isfinite(chain.begin()) and chain.is_allowed()
    if not entered:
        point[:] = before
    chain.begin()
    return bool(entered)


def _off_points(warmup: Warmup, chain: Chain) -> np.ndarray:
    """Which selectable values are not on a point mass."""
    values = chain.target.point[: chain.values]
    free = values != 0
    for each, span in zip(chain.density.selected, chain.spans):
        if isinstance(each.prior, SubspacesPrior):
            free[span] = ~np.isin(values[span], list(each.prior.points.values()))
    return free


def _find_scales(warmup: Warmup, chain: Chain, climb: bool) -> None:
    count, point = chain.count, chain.target.point
    starts = np.where(_off_points(warmup, chain), point[: chain.values], warmup.centre)
    for each, span in zip(chain.density.selected, chain.spans):
        if isinstance(each.prior, SubspacesPrior) and each.prior.regions and warmup.draw == 0:
            starts[span] = each.prior.quartiles[1, 0]
    sd = warmup.tuning.scale / SD_TO_SCALE
    search.find_scales(chain.with_predictor(), starts[:count], sd[:count], climb)
    if chain.values > count:
        search.find_scales(chain.target, starts, sd, False)
    chain.begin()
    warmup.tuning.scale[:] = SD_TO_SCALE * np.clip(sd, 1e-30, 1e30)
    warmup.centre = np.where(_off_points(warmup, chain), point[: chain.values], starts)
    warmup.spread = warmup.tuning.scale / SD_TO_SCALE
    warmup.landings = _landings(warmup, chain)


def adapt_scales(warmup: Warmup, walked: np.ndarray) -> None:
    """The Robbins-Monro update of the paper's Appendix D, for each value that took a walk."""
    took = walked >= 0
    warmup.walks[took] += 1
    warmup.tuning.scale[took] *= np.exp((walked[took] - TARGET_RATE) / warmup.walks[took] ** DECAY)
    walked[:] = -1.0


def advance(warmup: Warmup, chain: Chain, rng: np.random.Generator) -> None:
    """Learn from the draw that was just made."""
    due = next_fit(warmup.draw)
    warmup.draw += 1
    free, values = _off_points(warmup, chain), chain.target.point[: chain.values]
    deviation = np.where(free, values - warmup.centre, 0.0)
    warmup.window += [np.ones(chain.values), free, deviation, deviation**2]
    if chain.gradient is not None and (due - warmup.draw) % max(due // 16, 1) == 0:
        warmup.snapshots = [*warmup.snapshots[-7:], curvature.take_snapshot(chain)]
    if warmup.approximation is not None:
        warmup.plan.learn(chain.report)

    if warmup.draw in _EARLY_FITS:  # The other steps are still on their way to the posterior.
        if chain.count <= 500 or warmup.draw == _EARLY_FITS[-1]:
            _find_scales(warmup, chain, climb=True)
        warmup.window[:], warmup.snapshots = 0.0, []
    if warmup.draw == due:
        fit(warmup, chain)
        if warmup.draw <= FULL_MODEL_DRAWS:
            _climb(warmup, chain)
    if warmup.draw == FULL_MODEL_DRAWS and warmup.in_full_model:
        warmup.in_full_model = False
        _disperse(chain, rng)
    if warmup.approximation is not None and not warmup.in_full_model:
        warmup.tuning = warmup.plan.apply(warmup.tuning, chain.density.observations)
    elif warmup.approximation is not None:
        warmup.tuning = warmup.tuning._replace(glide_size=float(np.exp(warmup.plan.log_glide_size)))


def finish(warmup: Warmup, chain: Chain) -> None:
    """End a warm-up, which may have been too short to get through the schedule."""
    warmup.in_full_model = False
    if warmup.approximation is None:
        fit(warmup, chain)
    if warmup.approximation is not None:
        warmup.tuning = warmup.plan.apply(warmup.tuning, chain.density.observations)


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
    typical = chain.typical()
    inside = np.where(
        point[: chain.values] != 0, point[: chain.values], np.where(typical == 0, 1e-12, typical)
    )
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


def _climb(warmup: Warmup, chain: Chain) -> None:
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


def _disperse(chain: Chain, rng: np.random.Generator) -> None:
    """Drop about half the terms, of those that the data can do without."""
    point = chain.target.point
    for space, span in zip(chain.density.spaces, chain.spans):
        for term in np.flatnonzero(rng.random(len(space.names)) < 0.5)[::-1]:
            before, height = point.copy(), chain.begin()
            point[span][space.term == term] = 0.0
            if not (chain.begin() > height - 15 and chain.is_allowed()):
                point[:] = before
    chain.begin()
