"""The probability or density of a region that a model's draws miss, by penalized chains.

The model gets a Potential that is 0 inside the region. Outside, it falls with the square of each
contrast that has the wrong sign, and by a constant for each that is wrongly on a point mass. The
penalty grows in stages, and bridges give the mass of each stage from that of the one before. Once
the region is common, its share is counted. The penalty on a contrast whose density is wanted is a
normal kernel, which narrows until the density is flat across it.
"""

import functools
import math
from collections.abc import Sequence

import numpy as np
import pymc as pm
import pytensor.tensor as pt
import scipy
from scipy.special import logsumexp

from pymc_moms.backend.density import Density
from pymc_moms.evidence.bridge_sampling import Bridge
from pymc_moms.evidence.estimates import Estimate, LazyEstimate, log_mean, log_sum_exp
from pymc_moms.evidence.estimator import Unreliable, Work
from pymc_moms.evidence.pymc_model.target import TargetPosterior
from pymc_moms.fit.groups import Fit
from pymc_moms.fit.record import SelectionRecord, read_records
from pymc_moms.hypotheses.pymc_model.counts import Draws
from pymc_moms.hypotheses.pymc_model.graphs import with_parts
from pymc_moms.hypotheses.regions import (
    ANY,
    NEGATIVE,
    POSITIVE,
    ROUNDING,
    ZERO,
    Contrasts,
    Distribution,
    Region,
    RuledOut,
    sign_bits,
)
from pymc_moms.mcmc.chain import Chain
from pymc_moms.priors.graphs import Tensor, declare_unimodal
from pymc_moms.sampling import restart
from pymc_moms.sampling.modes import find_modes

FIRST_DRAWS, STAGE_DRAWS, STAGE_TUNE = 4000, 1000, 200
COMMON, NEGLIGIBLE = 0.1, 1e-4
"""A region with this share of a stage is counted. One with this share of the total is dropped."""
LEAST_ESS, LEAST_OVERLAP, MOST_STAGES = 0.08, 0.03, 150
"""The first two are for each draw."""
FLAT, NARROWING = 0.08, 12.0
"""How far a kernel's draws may be from its own variance, and the most its precision rises at once."""
SQUEEZED = 1e-4
"""How far the spread of a contrast may shrink while it is still far from its region."""
_NAME = "hypothesis_penalty"


def _features(values: np.ndarray) -> np.ndarray:
    """What a penalty weighs, by draw, sign and contrast."""
    return np.stack([np.minimum(values, 0) ** 2, values == 0, np.maximum(values, 0) ** 2], axis=1)


class _Stage(Draws):
    """A chain under one penalty: a weight for each sign and contrast."""

    def __init__(
        self, owner: "PenalizedDistribution", penalty: np.ndarray, start: np.ndarray, work: Work
    ) -> None:
        self._owner, self.penalty, self.last, self._work = owner, penalty, start, work
        self._enter()
        first = not penalty.any()
        tune, draws = (restart.RESTART_TUNE, FIRST_DRAWS) if first else (STAGE_TUNE, STAGE_DRAWS)
        work.spend(tune + draws)
        self._warmup, (points, _) = restart.run_chain(
            owner.target, owner.mixture, draws, work.rng, lambda _: None, tune
        )
        super().__init__(self._record(points[0]), self._draw)

    def _enter(self) -> None:
        chain = self._owner.target.chain
        chain.put(self.last)
        chain.held[self._owner.setting][...] = self.penalty
        chain.go_to(chain.whole_point(self.last[: len(chain.target.point)]))

    def _record(self, points: np.ndarray) -> np.ndarray:
        self.last = self._owner.target.chain.whole_point()
        return self._owner.evaluate(points)

    def _draw(self, count: int) -> np.ndarray:
        self._work.spend(count)
        self._enter()
        return self._record(self._owner.target.draw(self._warmup, count, self._work.rng)[0])

    def log_ratios(
        self, penalty: np.ndarray, first: int = 0, last: int | None = None
    ) -> np.ndarray:
        """The log density under another penalty over that under its own, at its draws."""
        return np.tensordot(_features(self.values[first:last]), self.penalty - penalty, 2)

    def bridge_to(self, end: "_Stage") -> Bridge:
        forward = functools.partial(self.log_ratios, end.penalty)
        return Bridge(self, forward, end, functools.partial(end.log_ratios, self.penalty))

    def in_kernel_units(self, rows: tuple[int, ...]) -> np.ndarray:
        return self.values[:, rows] * np.sqrt(2 * self.penalty[0, rows])

    def is_flat(self, region: Region) -> np.ndarray:
        """For each density, whether its contrast is distributed as the kernel alone would be."""
        inside = self.in_kernel_units(region.dense)[region.holds(self.values)]
        noise = 4 / math.sqrt(max(len(inside), 1))
        return np.abs((inside**2).sum(axis=0) / max(len(inside), 1) - 1) < FLAT + noise

    def log_measure(self, region: Region) -> Estimate:
        """The region's probability or density, as a multiple of the stage's mass."""
        # This kernel is of the fourth order: the density's curvature does not bias it.
        squares = self.in_kernel_units(region.dense) ** 2
        weights = region.holds(self.values) * (1 + 0.5 * (1 - squares).sum(axis=1))
        log_height = 0.5 * np.log(self.penalty[0, region.dense] / math.pi).sum()
        return log_mean(weights, self.index) + Estimate(log_height)


class PenalizedDistribution(Distribution):
    """The contrasts under a model, by new chains. `elements` is the graph of their elements.

    With a `unit`, they are measured in it. The chains start at the last draw of `fit`.
    """

    def __init__(
        self,
        fit: Fit,
        model: pm.Model,
        contrasts: Contrasts,
        elements: Tensor,
        unit: Tensor | None,
        work: Work,
    ) -> None:
        given, (contrasts, self._parts) = len(contrasts.matrix), _with_parts(fit, contrasts)
        graph = pt.dot(contrasts.matrix, elements) + contrasts.constant
        size = pt.dot(np.abs(contrasts.matrix), abs(elements)) + np.abs(contrasts.constant)
        is_zero = abs(graph) <= ROUNDING * size
        graph = graph if unit is None else graph / unit
        with with_parts(model, model.free_RVs, model.observed_RVs, model.potentials) as view:
            weights = pm.Flat(_NAME, shape=(3, len(contrasts.matrix)))
            smooth = pt.switch(graph < 0, weights[0], weights[2]) * graph**2
            declare_unimodal(pm.Potential(f"{_NAME}_sum", -(smooth + weights[1] * is_zero).sum()))
        self.setting = view.rvs_to_values[weights]
        self.target: TargetPosterior = restart.compile_posterior(
            fit, view, work.rng, [self.setting]
        )
        chain, density = self.target.chain, self.target.density
        restart.add_steps(view, self.target, work.rng)
        self._output = np.zeros(len(contrasts.matrix))
        self._function = _bind(density, chain, pt.switch(is_zero, 0.0, graph), self._output)
        self.mixture = find_modes(view, chain, work.rng).mixture
        self._first = _Stage(self, np.zeros((3, len(self._output))), chain.whole_point(), work)
        self.values = self._first.values[:, :given]

    def evaluate(self, points: np.ndarray) -> np.ndarray:
        """The contrasts at a chain's points."""
        chain, found = self.target.chain, np.empty((len(points), len(self._output)))
        rest = chain.whole_point()[points.shape[1] :]
        for row, point in enumerate(np.hstack([points, np.tile(rest, (len(points), 1))])):
            chain.put(point)
            found[row] = self._output if self._function() else np.nan
        if not np.isfinite(found).all():
            raise Unreliable("its parameters are not finite in every draw")
        return found

    def log_measure(self, regions: Sequence[Region], work: Work) -> LazyEstimate:
        first, share, regions = (
            self._first,
            self.holds(regions).mean(),
            [*map(self._widen, regions)],
        )
        if not regions[0].dense and share >= 0.5 * COMMON:
            return functools.partial(first.log_share, regions)
        parts: list[LazyEstimate] = []
        for region in sorted(regions, key=self._distance):
            least = logsumexp([-np.inf, *(each().value for each in parts)]) + math.log(NEGLIGIBLE)
            try:
                parts.append(self._approach(region, -np.inf if region.dense else least, work))
            except RuledOut:
                continue
        if not parts:
            raise RuledOut
        return lambda: log_sum_exp([each() for each in parts])

    def _widen(self, region: Region) -> Region:
        """A region over all the rows. On a point mass, each coefficient of a contrast is 0."""
        on_mass = self._parts[region.signs == ZERO].any(axis=0)
        signs = np.where(self._parts.any(axis=1) & (region.signs == ZERO), ANY, region.signs)
        return region._replace(signs=np.r_[signs, np.where(on_mass, ZERO, ANY)])

    def _distance(self, region: Region) -> float:
        """Roughly how far the draws are from a region, so that the nearest can be taken first."""
        values = self._first.values
        wrong, scaled = (
            sign_bits(values) & region.signs == 0,
            values / (values.std(axis=0) + 1e-300),
        )
        return float((wrong * (1 + scaled**2)).sum(axis=1).mean())

    def _approach(self, region: Region, least: float, work: Work) -> LazyEstimate:
        """Raises `RuledOut` also once the region's log probability is known to be below `least`."""
        stage, bridges, log_mass, was_flat = self._first, list[Bridge](), 0.0, False
        while True:
            wrong = sign_bits(stage.values) & region.signs == 0
            is_common = (~wrong.any(axis=1)).mean() >= COMMON
            flat = stage.is_flat(region)
            # One narrower kernel more leaves no bias to speak of, even at the edge of the support.
            if is_common and flat.all() and (was_flat or not region.dense):
                break
            was_flat = bool(is_common and flat.all())
            if log_mass < least:
                raise RuledOut
            if len(bridges) == MOST_STAGES:
                raise Unreliable(f"{MOST_STAGES} bridges do not reach it")
            _check_progress(self._first.values, stage.values, region)
            narrowed = [row for row, done in zip(region.dense, flat) if was_flat or not done]
            step = _next_step(stage, region, wrong & (not is_common), narrowed)
            for _ in range(4):
                end = _Stage(self, stage.penalty + step, stage.last, work)
                if (bridge := stage.bridge_to(end)).overlap() >= LEAST_OVERLAP * end.size:
                    break
                step = step / 3
            else:
                raise Unreliable("the chains on the way to it do not overlap")
            stage, log_mass = end, log_mass + bridge.log_ratio().value
            bridges.append(bridge)
        return lambda: sum((each.log_ratio() for each in bridges), stage.log_measure(region))


def _with_parts(fit: Fit, contrasts: Contrasts) -> tuple[Contrasts, np.ndarray]:
    """Add a row for each coefficient of a contrast of several, and say whose parts the new rows are.

    Pulling a − b to 0 makes a equal to b. Only pulling both brings them to their point masses.
    """
    records, used = read_records(fit, required=False), contrasts.matrix != 0
    has_spike = [isinstance(records.get(n), SelectionRecord) for n, _ in contrasts.elements]
    is_split = (used <= has_spike).all(axis=1) & (contrasts.constant == 0) & (used.sum(axis=1) > 1)
    parts = used & is_split[:, None]
    added = np.eye(used.shape[1])[parts.any(axis=0)]
    matrix, constant = (
        np.vstack([contrasts.matrix, added]),
        np.r_[contrasts.constant, [0] * len(added)],
    )
    return Contrasts(contrasts.elements, matrix, constant), parts[:, parts.any(axis=0)]


def _bind(density: Density, chain: Chain, graph: Tensor, output: np.ndarray) -> Tensor:
    """A compiled function that writes a graph's value at the chain's trial point."""
    valued = density.valued([graph])
    for each in density.selected:
        valued = each.in_terms_of_value(valued, False)
    return density.compile(valued).bind(chain.buffers, [output])


def _check_progress(first: np.ndarray, values: np.ndarray, region: Region) -> None:
    """Raise if the penalty has squeezed a contrast against a wall, or onto a point, in vain."""
    for row in np.flatnonzero(region.signs != ANY).tolist():
        before, now = first[first[:, row] != 0, row], values[:, row]
        if not len(before) or not now.all():
            continue
        shrunk, is_dense = now.std() / scipy.stats.iqr(before), row in region.dense
        is_distant, is_wrong = (
            abs(now.mean()) > 10 * now.std(),
            not (sign_bits(now) & region.signs[row]).any(),
        )
        if region.signs[row] == ZERO and shrunk < SQUEEZED and not is_distant:
            raise Unreliable(
                "its chains did not reach the point mass; write it in terms of the coefficients"
            )
        if shrunk < (SQUEEZED if is_distant else SQUEEZED**2.5) and (is_wrong or is_dense):
            if is_wrong or is_distant:
                raise RuledOut
            raise Unreliable("its density is 0 or infinite there; test an interval in its place")


def _next_step(stage: _Stage, region: Region, wrong: np.ndarray, narrowed: list[int]) -> np.ndarray:
    """How much to add to the penalty: as much as its draws can still be reweighted to."""
    values, step = stage.values, np.zeros(stage.penalty.shape)
    often = wrong.mean(axis=0)
    for row in {*np.flatnonzero(often > 0.4 * often.max()).tolist(), *narrowed}:
        column, is_dense = values[:, row], row in narrowed
        banned = [is_dense or not region.signs[row] & sign for sign in (NEGATIVE, POSITIVE)]
        missed = np.abs(column[(column < 0) & banned[0] | (column > 0) & banned[1]])
        if len(missed) > 1:
            size = np.median(missed)
            spread = np.median(np.abs(missed - size)) + 1e-3 * size
            step[::2, row] = np.multiply(banned, NARROWING / (8 * spread * (size + spread)))
        if is_dense:
            step[::2, row] = (
                step[0, row]
                if not stage.penalty[0, row]
                else np.minimum(step[0, row], NARROWING * stage.penalty[0, row])
            )
        step[1, row] = 3.0 * (not region.signs[row] & ZERO) * (column == 0).any()
    for _ in range(40):
        log_ratios = stage.log_ratios(stage.penalty + step)
        if 2 * logsumexp(log_ratios) - logsumexp(2 * log_ratios) >= math.log(
            LEAST_ESS * stage.size
        ):
            break
        step *= 0.75
    return step
