"""The shape of the posterior, as warm-up measured it, in the form that the transport maps need."""

import numpy as np
import scipy.linalg
from scipy.linalg.lapack import dpotrf, dpotrs

from pymc_moms.evidence.posterior import Landscape, by_pattern
from pymc_moms.mcmc.adaptation import mass_matrix as metrics
from pymc_moms.mcmc.adaptation.curvature import Snapshot
from pymc_moms.mcmc.adaptation.proposals import Warmup
from pymc_moms.mcmc.state.dynamics import SD


class Geometry:
    """Of the selectable values, and of the *others*: all else that the chain moves.

    Attributes
    ----------
    precision, carry
        Among the values as they carry the others, and the others' shift by value.
    sd, dense, directions
        The others' conditional SDs. Those that are `dense` move together instead, along
        `directions` that are each one SD long.
    hyper, effects, powers
        Dividing non-centred `effects` by ``exp(hyperparameters @ powers)`` centres them.
    """

    def __init__(self, landscape: Landscape, warmup: Warmup, points: np.ndarray) -> None:
        values, metric, chain = landscape.values, warmup.metric, landscape.chain
        self.movable = ~landscape.still[values:]
        self.spread, self.carry = warmup.spread, warmup.carry * self.movable
        self.blocks = [block - values for block in (*chain.blocks, *chain.scales)]
        self.middle = points[:, values : landscape.size].mean(axis=0)
        self.hyper = self.effects = self.dense = np.zeros(0, int)
        self.powers, self.directions = np.zeros((0, 0)), np.zeros((0, len(self.middle)))
        self.sd, self.precision = np.ones(len(self.middle)), np.diag(warmup.spread**-2.0)
        self.breaks = np.full((values, 1), np.inf)
        if metric is None:
            return
        self.sd, self.breaks = metric.scales[SD, values:], metric.breaks
        self.precision = metric.precision[-values:, -values:]
        landscape.chain.go_to(points[0])
        if warmup.approximation is not None and values == chain.count:
            self._sharpen(landscape, warmup, points)
        self._centre(landscape, points[0])
        self.dense = metric.leaders[:-values] - values
        if count := len(self.dense):
            moves = metric.carry[:count].copy()
            moves[np.arange(count), self.dense] = 1.0
            factor = np.linalg.cholesky(metric.precision[:count, :count])
            self.directions = scipy.linalg.solve_triangular(factor, moves, lower=True)
            stretch = self.directions[:, self.hyper] @ self.powers
            self.directions[:, self.effects] -= stretch * self.middle[self.effects]

    def _sharpen(self, landscape: Landscape, warmup: Warmup, points: np.ndarray) -> None:
        """The metric errs on the stiff side on purpose, which would spoil a long shear."""
        assert warmup.approximation is not None
        held = list(landscape.chain.held.values())
        snapshots = [Snapshot(each[: landscape.size], held) for each in points[:8]]
        slabs = metrics._slab_precision(landscape.chain, snapshots, warmup.approximation.knots)
        curvature = warmup.approximation.curvature
        least = 0.02 / self.spread**2 * (np.diag(curvature) * self.spread**2 < 0.5)
        self.precision = curvature + np.diag(np.maximum(slabs, least) + 1e-9 * np.diag(curvature))

    def _centre(self, landscape: Landscape, point: np.ndarray) -> None:
        """Effects that the data pin down stay where they are when their scale changes."""
        chain, values = landscape.chain, landscape.values
        hierarchy, held = chain.levels.hierarchy, list(chain.held.values())
        raw = np.zeros(len(hierarchy.effects), bool)
        for level, layer in zip(chain.density.levels, chain.levels.layers):
            raw[layer.entries] = not level.centred
        raw &= hierarchy.effects >= values
        hyper = np.setdiff1d(
            hierarchy.parameters[hierarchy.parameters >= values], hierarchy.effects
        )
        if not (raw.any() and len(hyper)):
            return
        moved = np.tile(point[: landscape.size], (len(hyper) + 1, 1))
        moved[:, values:] = self.middle
        moved[np.arange(len(hyper)), hyper] += 1e-3
        logs = np.log(np.abs(metrics.standards(chain, [Snapshot(each, held) for each in moved])))
        self.hyper, self.effects = hyper - values, hierarchy.effects[raw] - values
        pinned = np.clip(1 - 2 * self.sd[self.effects] ** 2, 0.0, 1.0) * self.movable[self.effects]
        slopes = np.nan_to_num((logs[:-1, 1] - logs[-1, 1])[:, raw] / 1e-3, posinf=0, neginf=0)
        self.powers = np.clip(slopes, -2, 2) * pinned

    def log_stretch(self, others: np.ndarray) -> np.ndarray:
        return (others[:, self.hyper] - self.middle[self.hyper]) @ self.powers


class Solver:
    """Solves, for each of some points, with the precision among the values that it has `active`."""

    def __init__(self, precision: np.ndarray, active: np.ndarray) -> None:
        self.models = []
        for members, rows in by_pattern(active):
            if len(members):
                factor, failed = dpotrf(precision[members[:, None], members], lower=True)
                if failed:
                    raise np.linalg.LinAlgError("The measured curvature is not positive.")
                self.models.append((members, rows[:, None], factor))

    def by_point(self, vectors: np.ndarray) -> np.ndarray:
        found = np.zeros_like(vectors)
        for members, rows, factor in self.models:
            found[rows, members] = dpotrs(factor, vectors[rows, members].T, lower=True)[0].T
        return found

    def shared(self, matrix: np.ndarray, points: int) -> np.ndarray:
        """For the same right-hand sides at every point."""
        found = np.zeros((points, *matrix.shape))
        for members, rows, factor in self.models:
            found[rows, members] = dpotrs(factor, matrix[members], lower=True)[0]
        return found
