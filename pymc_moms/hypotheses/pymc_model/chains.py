"""The probability or density of a region that a model's draws miss, by penalized chains.

The model gets a Potential that is 0 inside the region. It grows in stages, and bridges give the
mass of each stage from that of the one before. Once the region is common, its share is counted. The
penalty on a contrast whose density is wanted is a normal kernel, which narrows until the density is
flat across it. The model is compiled once, with the penalty's weights as a variable that is held.
"""

import functools
import math
from collections.abc import Sequence

import numpy as np
import pymc as pm
import pytensor.tensor as pt
from scipy.special import logsumexp

from pymc_moms.backend.density import Density
from pymc_moms.evidence.bridge_sampling import Bridge
from pymc_moms.evidence.estimates import Estimate, LazyEstimate, log_mean, log_sum_exp
from pymc_moms.evidence.estimator import Unreliable, Work
from pymc_moms.evidence.pymc_model.target import TargetPosterior
from pymc_moms.fit.groups import Fit
from pymc_moms.fit.record import SelectionRecord, read_records
from pymc_moms.hypotheses.pymc_model import penalty as penalties
from pymc_moms.hypotheses.pymc_model.counts import Draws
from pymc_moms.hypotheses.pymc_model.graphs import with_parts
from pymc_moms.hypotheses.regions import (
    ANY,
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
LEAST_OVERLAP, MOST_STAGES = 0.03, 150
FLAT = 0.08
"""How far the variance of a kernel's draws may be from its own."""
_NAME = "hypothesis_penalty"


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
        values = self.values[first:last]
        return penalties.at(self.penalty, values) - penalties.at(penalty, values)

    def bridge_to(self, end: "_Stage") -> Bridge:
        forward = functools.partial(self.log_ratios, end.penalty)
        return Bridge(self, forward, end, functools.partial(end.log_ratios, self.penalty))

    def in_kernel_units(self, rows: tuple[int, ...]) -> np.ndarray:
        return self.values[:, rows] * np.sqrt(2 * self.penalty[penalties.BELOW, rows])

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
        log_height = 0.5 * np.log(self.penalty[penalties.BELOW, region.dense] / math.pi).sum()
        return log_mean(weights, self.index) + Estimate(log_height)


class PenalizedDistribution(Distribution):
    """The contrasts under a model, by new chains. `elements` is the graph of their elements.

    With a `unit`, they are measured in it. A region whose log probability is below `floor` counts
    as ruled out. The chains start at the last draw of `fit`.
    """

    def __init__(
        self,
        fit: Fit,
        model: pm.Model,
        contrasts: Contrasts,
        elements: Tensor,
        unit: Tensor | None,
        floor: float,
        work: Work,
    ) -> None:
        given, (contrasts, self._parts) = len(contrasts.matrix), _with_parts(fit, contrasts)
        self._is_homogeneous, self._floor = contrasts.constant == 0, floor
        graph = pt.dot(contrasts.matrix, elements) + contrasts.constant
        size = pt.dot(np.abs(contrasts.matrix), abs(elements)) + np.abs(contrasts.constant)
        is_zero = abs(graph) <= ROUNDING * size
        graph = graph if unit is None else graph / unit
        with with_parts(model, model.free_RVs, model.observed_RVs, model.potentials) as view:
            weights = pm.Flat(_NAME, shape=(penalties.KINDS, len(contrasts.matrix)))
            declare_unimodal(
                pm.Potential(f"{_NAME}_sum", -penalties.graph(weights, graph, is_zero))
            )
        self.setting = view.rvs_to_values[weights]
        self.target: TargetPosterior = restart.compile_posterior(
            fit, view, work.rng, [self.setting]
        )
        chain, density = self.target.chain, self.target.density
        restart.add_steps(view, self.target, work.rng)
        self._output = np.zeros(len(contrasts.matrix))
        self._function = _bind(density, chain, pt.switch(is_zero, 0.0, graph), self._output)
        self.mixture = find_modes(view, chain, work.rng).mixture
        self._first = _Stage(
            self, np.zeros((penalties.KINDS, len(self._output))), chain.whole_point(), work
        )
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
                parts.append(
                    self._approach(
                        region, max(self._floor, -np.inf if region.dense else least), work
                    )
                )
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
        norm = penalties.norm_weights(stage.values, region, self._is_homogeneous)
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
            penalties.check_progress(self._first.values, stage.values, region)
            narrowed = [row for row, done in zip(region.dense, flat) if was_flat or not done]
            present = penalties.with_norm(stage.penalty, norm)
            step = penalties.next_step(
                present, stage.values, region, wrong & (not is_common), narrowed
            )
            for _ in range(4):
                end = _Stage(self, present + step, stage.last, work)
                if (bridge := stage.bridge_to(end)).overlap() >= LEAST_OVERLAP * end.size:
                    break
                step = step / 3
            else:
                raise Unreliable("the chains on the way to it do not overlap")
            stage, log_mass = end, log_mass + bridge.log_ratio().value
            bridges.append(bridge)
        return lambda: sum((each.log_ratio() for each in bridges), stage.log_measure(region))


def _with_parts(fit: Fit, contrasts: Contrasts) -> tuple[Contrasts, np.ndarray]:
    """Add a row for each coefficient of a contrast of several, and say whose parts they are.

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
