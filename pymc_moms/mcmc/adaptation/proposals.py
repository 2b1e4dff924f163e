"""What warm-up has learnt, and how the surrogate, the metric and the proposals are fitted to it."""

import operator
from dataclasses import dataclass, field

import numpy as np

from pymc_moms.mcmc.adaptation import curvature, line_search, mass_matrix, step_size
from pymc_moms.mcmc.adaptation.irregular import Irregular
from pymc_moms.mcmc.adaptation.latent_fit import LatentFit, fit_latent
from pymc_moms.mcmc.adaptation.move_counts import Plan
from pymc_moms.mcmc.chain import Chain
from pymc_moms.mcmc.moves.subspace_jump import SubspaceProposals
from pymc_moms.mcmc.state.dynamics import Metric, Whitening
from pymc_moms.mcmc.state.mixture import Mixture
from pymc_moms.mcmc.state.surrogate import Approximation
from pymc_moms.mcmc.state.target import OUTPUT
from pymc_moms.mcmc.state.tuning import Tuning
from pymc_moms.numerics.acceptance import DECAY, TARGET_RATE
from pymc_moms.numerics.partners import find_partners

EARLY_FITS, FULL_MODEL_DRAWS = (5, 20), 50
"""The draws of the first refits, and the draw at which the chain leaves the full model."""
MANY = 100
"""With more coefficients, measuring each one again costs more than the draws in between."""
SHORTEST_STEP = 0.03
"""With a latent Gaussian that fits, the step size of NUTS is several times this."""
SD_TO_SCALE = 2.4
"""A random walk on a Normal reaches the target rate at this many SDs."""


@dataclass
class Warmup:
    """All that one chain's warm-up has learnt so far."""

    tuning: Tuning
    plan: Plan
    centre: np.ndarray
    spread: np.ndarray
    """With `centre`: the posterior mean and SD of each value, when it is not on a point mass."""
    walks: np.ndarray
    """By value: how many random-walk steps have adapted its scale."""
    shear: np.ndarray
    """As in `Approximation`. A model with only `Subspaces` has a shear but no surrogate."""
    regions: np.ndarray
    """For each `Subspaces` value: its points and the ends of its regions, padded with infinity."""
    irregular: Irregular
    draw: int = 0
    metric: Metric | None = None
    latent: LatentFit | None = None
    """If there is one, NUTS and the informed moves take their blocks and their shear from it."""
    approximation: Approximation | None = None
    subspace_proposals: SubspaceProposals | None = None
    mixture: Mixture | None = None
    window: np.ndarray = field(default_factory=lambda: np.zeros((4, 0)))
    """By value, since the last fit: draws; draws x off point masses; Σ x − centre; Σ squares."""
    snapshots: list[np.ndarray] = field(default_factory=list)
    """Recent draws, as whole points, at which the next fit measures the curvature."""

    def equip(self, chain: Chain) -> None:
        """Give a chain's sweeps these proposals, with new work space for those that are new."""
        state, dynamics = chain.state, chain.state.dynamics
        fitted, metric = self.approximation, self.metric
        sources = fitted, metric, self.latent
        if self.latent and all(map(operator.is_, sources, chain.levels.sources)):
            fitted, metric = state.surrogate.approximation if fitted else None, dynamics.metric
        elif self.latent and metric:
            latent, whitening, metric = self.latent.for_chain(metric)
            dynamics = dynamics._replace(whitening=whitening)
            fitted = fitted and _following(fitted, metric.shear[-chain.values :], latent.sds[:, 0])
            chain.update(latent=latent)
        elif dynamics.whitening.address:
            dynamics = dynamics._replace(whitening=Whitening())
        chain.levels.sources = sources
        if fitted is not None and fitted is not state.surrogate.approximation:
            matrix = fitted.curvature.copy() if len(state.surrogate.measured) else fitted.curvature
            surrogate = state.surrogate._replace(
                approximation=fitted,
                factor=state.surrogate.factor._replace(matrix=matrix),
                curvature_times=np.array([fitted.reference, fitted.probe]) @ fitted.curvature,
            )
            chain.update(surrogate=surrogate, knots=fitted.knots, support=fitted.support)
        if metric is not None and metric is not dynamics.metric:
            moving = np.zeros(len(metric.dense) + 1, np.int64)
            factor = np.zeros(metric.precision.shape)
            chain.update(dynamics=dynamics._replace(metric=metric, moving=moving, factor=factor))
        if self.mixture is not None and self.mixture is not state.jumps.mixture:
            chain.update(jumps=chain.jumps(self.mixture))
        proposals = self.subspace_proposals or state.subspace_proposals
        chain.update(tuning=self.tuning, shear=self.shear, subspace_proposals=proposals)


def _following(fitted: Approximation, shear: np.ndarray, sds: np.ndarray) -> Approximation:
    """A chain's own copy, with this shear, in which selectable SDs are tied to nothing else."""
    if not len(sds):
        return fitted._replace(shear=shear)
    matrix, probe, reference = fitted.curvature.copy(), fitted.probe.copy(), fitted.reference.copy()
    matrix[sds] = matrix[:, sds] = probe[sds] = 0.0
    matrix[sds, sds] = fitted.curvature[sds, sds]
    return fitted._replace(shear=shear, curvature=matrix, probe=probe, reference=reference)


def off_points(chain: Chain, values: np.ndarray) -> np.ndarray:
    """Which selectable values, along the last axis, are not on a point mass."""
    pairs = zip(chain.density.selected, chain.spans)
    found = [each.prior.off_atoms(values[..., span]) for each, span in pairs]
    return np.concatenate(found, -1) if found else np.zeros(values.shape, bool)


def _region_ends(chain: Chain, span: slice, region: int, inside: np.ndarray) -> np.ndarray:
    return line_search.find_ends(lambda values: chain.locate(span, values) == region, inside)


def find_regions(chain: Chain) -> np.ndarray:
    """The table of `Warmup.regions`. Only NUTS needs the regions' ends."""
    rows = []
    for each, span in zip(chain.density.selected, chain.spans):
        if parts := each.prior.partition:
            ends = [np.full(span.stop - span.start, point) for point in parts.points.values()]
            for k, middle in zip(parts.regions if chain.prior_gradient else (), parts.quartiles[1]):
                ends += list(_region_ends(chain, span, k, middle))
            rows += list(np.reshape(ends, (-1, span.stop - span.start)).T)
    table = np.full((len(rows), max([2, *map(len, rows)])), np.inf)
    for row, ends in zip(table, rows):
        row[: len(ends)] = ends
    return table


def support_of(chain: Chain) -> np.ndarray:
    """The lower and upper ends of each slab, as two rows."""
    values = chain.target.point[: chain.values]
    return line_search.find_support(chain, np.where(values != 0, values, chain.typical()))


def _breaks(warmup: Warmup, chain: Chain, support: np.ndarray) -> np.ndarray:
    """The table of `Metric.breaks`: the ends of the slabs, and then of the `Subspaces` regions."""
    breaks = np.full((chain.values, warmup.regions.shape[1]), np.inf)
    breaks[: chain.count, :2], breaks[chain.count :] = support.T[: chain.count], warmup.regions
    return np.where(np.abs(breaks) < 1e99, breaks, np.inf)


def _measure_scales(warmup: Warmup, chain: Chain, climb: bool) -> np.ndarray:
    """Set the random walk's scales from the conditional SDs. Returns where those were measured."""
    values = chain.target.point[: chain.values]
    starts = np.where(off_points(chain, values), values, warmup.centre)
    for each, span in zip(chain.density.selected, chain.spans):
        if (parts := each.prior.partition) and parts.regions and warmup.draw == 0:
            starts[span] = parts.quartiles[1, 0]
    sd = warmup.tuning.scale / SD_TO_SCALE
    # Put back by itself, with no shear, such a value can lie at an absurd point.
    stray = (values == 0) & (np.abs(starts) > 5 * sd) & (warmup.draw > 0)
    before = sd[stray]
    with np.errstate(all="ignore"):
        line_search.find_scales(chain, starts, sd, climb)
    sd[stray] = before
    warmup.tuning.scale[:] = SD_TO_SCALE * np.clip(sd, 1e-30, 1e30)
    return np.where(off_points(chain, values), values, starts)


def find_scales(warmup: Warmup, chain: Chain, climb: bool) -> None:
    """Guess each value's centre and spread from line searches, before there are draws to use."""
    warmup.centre = _measure_scales(warmup, chain, climb)
    warmup.spread = warmup.tuning.scale / SD_TO_SCALE
    warmup.subspace_proposals = _subspace_proposals(warmup, chain)


def fit_diagonal(warmup: Warmup, chain: Chain) -> None:
    """Fit a first metric, from the conditional SDs at the chain's point."""
    with np.errstate(all="ignore"):
        sd = curvature.conditional_sds(chain, [chain.whole_point()])
    chain.begin()
    sd[: chain.values] = warmup.spread
    breaks = _breaks(warmup, chain, support_of(chain))
    warmup.metric = mass_matrix.diagonal_metric(chain, sd, breaks)


def adapt_scales(warmup: Warmup, walked: np.ndarray) -> None:
    """Adapt τ for each value that took a walk, by Robbins-Monro (van den Bergh et al., App. D)."""
    took = walked >= 0
    warmup.walks[took] += 1
    warmup.tuning.scale[took] *= np.exp((walked[took] - TARGET_RATE) / warmup.walks[took] ** DECAY)
    walked[:] = -1.0


def fit(warmup: Warmup, chain: Chain) -> None:
    """Refit the proposals to the draws since the last fit."""
    point = chain.target.point
    draws, seen, total, squares = warmup.window.copy()
    last = 50 if chain.count > MANY else 150
    if warmup.metric is not None and not warmup.walks.all() and 50 <= warmup.draw <= last:
        _measure_scales(warmup, chain, False)  # No random walk has been adapting them.
    mean = warmup.centre + total / np.maximum(seen, 1)
    reference = mean * seen / draws if draws.all() else point[: chain.values].copy()
    variance = (squares - total**2 / np.maximum(seen, 1)) / np.maximum(seen - 1, 1)
    sd = warmup.tuning.scale / SD_TO_SCALE
    spread = np.sqrt(np.maximum(variance, (0.3 * sd) ** 2))
    warmup.spread = np.where(seen >= 5, spread, warmup.spread)
    warmup.centre = np.where((seen >= 5) & (mean != 0), mean, warmup.centre)
    warmup.window[:] = 0.0
    warmup.subspace_proposals = _subspace_proposals(warmup, chain)
    if chain.gradient is None:
        return
    now, support = chain.whole_point(), support_of(chain)
    knots = _knots(warmup.centre, warmup.spread, support)
    if warmup.draw not in EARLY_FITS:
        support = warmup.irregular.review(
            chain, warmup.centre, warmup.spread, support, warmup.snapshots
        )
    with np.errstate(all="ignore"):
        found = _fit_metric(warmup, chain, knots, support, np.where(seen >= 40, variance, np.inf))
    chain.put(now)
    chain.begin()
    warmup.snapshots = []
    warmup.shear = found.shear[len(found.shear) - chain.values :].copy()
    if count := chain.count:  # The surrogate, and the sets of terms that are flipped together.
        first = len(found.dense) - chain.values
        own = slice(first, first + count)
        matrix = curvature.nearest_semidefinite(found.matrix[own, own], sd[:count])
        reference, knots, support = (a[..., :count].copy() for a in (reference, knots, support))
        probe = _probe(matrix, sd[:count])
        warmup.approximation = Approximation(reference, matrix, warmup.shear, probe, knots, support)
        partners = find_partners(matrix, chain.term, np.isfinite(chain.selection.log_odds))
        warmup.tuning = warmup.tuning._replace(partners=partners)
        warmup.plan.age = min(warmup.plan.age, 10)


def _fit_metric(
    warmup: Warmup, chain: Chain, knots: np.ndarray, support: np.ndarray, variance: np.ndarray
) -> curvature.Curvature:
    """Fit the metric and the interweaving, and return the curvature that they rest on.

    It is measured at a few of the recent draws, leaving out those in a funnel's neck or mouth.
    """
    recent = warmup.snapshots or [chain.whole_point()]
    widths, distance = mass_matrix.find_funnels(chain, recent)
    central = [each for each, away in zip(recent, distance) if away <= np.median(distance)]
    dense = chain.values if warmup.metric is None else len(warmup.metric.dense)
    most = 16 if len(chain.target.point) <= curvature.SMALL else 8
    most = int(np.clip(600 // max(dense, 1), 1, most if warmup.draw > FULL_MODEL_DRAWS else 4))
    snapshots = central[:: -max(1, len(central) // most)][:most][::-1]
    if most == 1 and not chain.levels.layers:
        snapshots = [_central_point(chain, central)]
    sd = warmup.tuning.scale / SD_TO_SCALE
    sizes = [layer.entries.stop - layer.entries.start for layer in chain.levels.layers]
    # A slow scale's draws understate its width.
    funnels = any(w > 0.6 * mass_matrix.WIDE and n > curvature.SMALL for w, n in zip(widths, sizes))
    found = curvature.measure(chain, snapshots, sd, warmup.shear, funnels)
    if warmup.metric is None:
        return found

    points, values = np.array([each[: len(chain.target.point)] for each in recent]), chain.values
    others = points[:, values:].var(axis=0) + (0.0 if warmup.draw > FULL_MODEL_DRAWS else np.inf)
    variance, breaks = np.r_[variance, others], _breaks(warmup, chain, support)
    warmup.metric = mass_matrix.dense_metric(
        chain, found, snapshots, knots, warmup.spread, variance, breaks
    )
    if warmup.draw >= FULL_MODEL_DRAWS:
        mass_matrix.hold_funnels(chain, warmup.metric, widths, snapshots)
        before = warmup.tuning.interweaving * [[warmup.draw > FULL_MODEL_DRAWS], [1]]
        interweaving = mass_matrix.plan_interweaving(chain, warmup.metric, widths, points, before)
        warmup.tuning = warmup.tuning._replace(interweaving=interweaving)
        _fit_latent(warmup, chain, recent, found, np.where(support[0] >= 0, knots[2], np.nan))
    if warmup.draw <= 3 * FULL_MODEL_DRAWS:
        step_size.restart(warmup.tuning.stepping)
    return found


def _fit_latent(
    warmup: Warmup,
    chain: Chain,
    snapshots: list[np.ndarray],
    found: curvature.Curvature,
    large: np.ndarray,
) -> None:
    """Fit the latent Gaussian, or review it. One that leaves NUTS with tiny steps is given up."""
    assert warmup.metric is not None
    had, stepping = warmup.latent, warmup.tuning.stepping
    if had is None or warmup.draw <= 3 * FULL_MODEL_DRAWS:
        warmup.latent = fit_latent(chain, snapshots, found, warmup.metric, had is not None, large)
    else:
        serves = stepping[step_size.LOG_AVERAGE] > np.log(SHORTEST_STEP)
        # Selectable SDs have no better way in and out, whatever else keeps the steps short.
        warmup.latent = had.with_shape(snapshots) if serves or len(had.latent.sds) else None
    if (had is None) != (warmup.latent is None):
        step_size.restart(stepping)
    if warmup.latent:  # Only the slabs' hyperparameters are still interweaved.
        parameters = chain.levels.hierarchy.parameters
        of_slabs = [j for each in chain.levels.layers if each.selectable for j in each.scales]
        own = warmup.latent.latent
        replaced = np.setdiff1d(np.r_[warmup.latent.field, own.scales, own.sds[:, 0]], of_slabs)
        warmup.tuning.interweaving[0, np.isin(parameters, replaced)] = 0.0


def _central_point(chain: Chain, snapshots: list[np.ndarray]) -> np.ndarray:
    """The draws' mean, whose curvature is less noisy; or the last draw, if it has more density."""
    last, log_densities = snapshots[-1], []
    mean, size = last.copy(), len(chain.target.point)
    mean[:size] = np.mean([each[:size] for each in snapshots], axis=0)
    for each in (mean, last):
        chain.put(each)
        log_densities.append(chain.target.evaluated[OUTPUT] if chain.rest() else -np.inf)
    return mean if log_densities[0] > log_densities[1] else last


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


def _subspace_proposals(warmup: Warmup, chain: Chain) -> SubspaceProposals:
    """Mix each point, a Normal for each region's prior, and Normals for the posterior off them."""
    rows = []
    for each, span in zip(chain.density.selected, chain.spans):
        if parts := each.prior.partition:
            for i, j in enumerate(np.r_[span]):
                low, middle, high = parts.quartiles[:, :, i]
                row = [(point, 0.0) for point in parts.points.values() for _ in range(2)]
                row += zip(middle, high - low)
                widths = (1.2, 1.2, 3.0) if parts.regions else ()
                row += [(warmup.centre[j], width * warmup.spread[j]) for width in widths]
                rows.append(row)
    table = np.zeros((2, len(rows), max(map(len, rows), default=0)))
    for i, row in enumerate(rows):
        table[:, i, : len(row)] = np.transpose(row)
    return SubspaceProposals(np.array([len(row) for row in rows], np.int64), *table)
