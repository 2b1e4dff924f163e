"""The mass of one model that has selectable SDs, by a bridge to a normalized reference.

A bridge sequence cannot take a well-measured SD to 0: its standardized effects must grow ever
larger, until they collapse at once. But in the coordinates of `mcmc.state.whitened`, a model's
posterior is nearly a standard Normal times a density of a few unknowns, to which a reference fits.
"""

import numpy as np

from pymc_moms.evidence.bridge_sampling import Bridge
from pymc_moms.evidence.estimates import LazyEstimate, Run
from pymc_moms.evidence.estimator import Unreliable
from pymc_moms.evidence.marginal.reference import Group, fit_reference
from pymc_moms.evidence.pymc_model.constrained_chain import EVALUATION_COST, ConstrainedChain
from pymc_moms.mcmc.state.whitened import restore_points, whiten_points

TRAINING_DRAWS, DRAWS_PER_UNKNOWN, FEWEST_DRAWS, BATCH = 240, 12, 160, 256
GOOD_OVERLAP, LEAST_OVERLAP = 0.25, 0.1
"""Per draw, of at most 0.5. Below the first, the latent Gaussian is fitted again."""
STEP = 1e-5
"""The length of a finite difference, in posterior SDs."""


def selectable_sds(chain: ConstrainedChain) -> list[int]:
    """The terms that are SDs of the chain's latent Gaussian; none if this method does not suit."""
    posterior, fitted = chain.posterior, chain.adaptation.warmup.latent
    # With held or immovable variables, `log_density` leaves out a function of them.
    plain = not (posterior.cells or posterior.chain.held or posterior.immovable.any())
    return fitted.latent.sds[:, 1].tolist() if fitted and plain and not chain.frozen else []


class _Coordinates:
    """A point of one model as x: the logs of its SDs, its other few unknowns, and the field's u."""

    def __init__(self, chain: ConstrainedChain, point: np.ndarray) -> None:
        self.posterior, self.work = chain.posterior, chain.work
        self.warmup = chain.adaptation.warmup
        if (fitted := self.warmup.latent) is None:
            raise Unreliable
        sds, border = (each[point[each] != 0] for each in (fitted.latent.sds[:, 0], fitted.border))
        parts = np.r_[sds, fitted.latent.scales], np.setdiff1d(border, sds), fitted.field
        self.template, self.free, self.logs = point, np.concatenate(parts), slice(len(sds))
        self.few = len(self.free) - len(fitted.field)
        columns = np.split(np.arange(len(self.free)), [len(parts[0]), self.few])
        self.groups = [Group(each, k == 0, k == 2) for k, each in enumerate(columns) if len(each)]

    def _parts(self) -> tuple:
        self.warmup.equip(self.posterior.chain)
        state = self.posterior.chain.state
        return state.target, state.latent, state.dynamics, state.hierarchy

    def of(self, points: np.ndarray, gradients: np.ndarray | None = None) -> np.ndarray:
        """The coordinates of some points. The field's part of any `gradients` is converted too."""
        points = points.copy()
        whiten_points(self._parts(), points, points[:0] if gradients is None else gradients)
        x = points[:, self.free]
        x[:, self.logs] = np.log(x[:, self.logs])
        return x

    def log_density(self, x: np.ndarray) -> np.ndarray:
        self.work.spend(EVALUATION_COST * len(x))
        points = np.tile(self.template, (len(x), 1))
        points[:, self.free] = x
        points[:, self.free[self.logs]] = np.exp(x[:, self.logs])
        total = restore_points(self._parts(), points) + x[:, self.logs].sum(axis=1)
        total += self.posterior.log_density(points)
        return np.where(total < np.inf, total, -np.inf)

    def with_scores(self, points: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """The coordinates of some draws, the gradients of the log density there, and its values."""
        gradients = np.ascontiguousarray(self.posterior.with_gradient(points)[1])
        x = self.of(points, gradients)
        scores, here = gradients[:, self.free], self.log_density(x)
        for j, step in enumerate(STEP * x[:, : self.few].std(axis=0)):
            moved = x.copy()
            moved[:, j] += step
            scores[:, j] = (self.log_density(moved) - here) / step
        return x, np.nan_to_num(scores, posinf=0.0, neginf=0.0), here


class _LatentReference(Run):
    """A reference fitted to draws that no estimate uses, and its own draws' `log_ratios`."""

    def __init__(self, chain: ConstrainedChain) -> None:
        self.chain, self.size, self.log_ratios = chain, 0, np.zeros(0)
        self.coordinates = _Coordinates(chain, chain.points[-1])
        points = chain.run(max(TRAINING_DRAWS, DRAWS_PER_UNKNOWN * self.coordinates.few))[0]
        x, scores, here = self.coordinates.with_scores(points)
        if not np.ptp(x, axis=0).all():
            raise Unreliable
        no_ends = np.full((2, x.shape[1]), np.nan)
        self.reference = fit_reference(
            x, scores, here.__getitem__, self.coordinates.groups, no_ends
        )

    def _log_ratios(self, z: np.ndarray) -> np.ndarray:
        """Of the posterior to the reference, averaged with the mirror image (warp III)."""
        path, log_reference = self.reference.from_normal(np.vstack([z, -z]))
        found = self.coordinates.log_density(path[-1]) - log_reference
        return np.logaddexp(*np.where(found < np.inf, found, -np.inf).reshape(2, -1)) - np.log(2)

    def backward(self, first: int, last: int) -> np.ndarray:
        """The log ratios of the reference to the posterior, at some of the chain's draws."""
        edges = ((at, min(at + BATCH, last)) for at in range(first, last, BATCH))
        batches = (self.coordinates.of(self.chain.bridge_draws(*each)[0]) for each in edges)
        return -np.concatenate([self._log_ratios(self.reference.to_normal(x)[0]) for x in batches])

    def cost(self, size: float) -> float:
        return 2 * EVALUATION_COST * super().cost(size)

    def grow(self, size: int) -> None:
        while (more := min(size - self.size, BATCH)) > 0:
            z = self.chain.work.rng.standard_normal((more, self.reference.size))
            self.log_ratios = np.r_[self.log_ratios, self._log_ratios(z)]
            self.size += more


def _bridge(chain: ConstrainedChain) -> tuple[Bridge, float]:
    """A bridge from a new reference to the chain, and its overlap per draw."""
    reference = _LatentReference(chain)
    bridge = Bridge(reference, lambda a, b: reference.log_ratios[a:b], chain, reference.backward)
    chain.grow(FEWEST_DRAWS)
    reference.grow(chain.size)
    return bridge, bridge.overlap() / chain.size


def log_mass(chain: ConstrainedChain) -> LazyEstimate:
    """The log of the integral of the unnormalized posterior, for a chain held in one model."""
    bridge, overlap = _bridge(chain)
    if overlap < GOOD_OVERLAP:
        chain.readapt()
        bridge, overlap = _bridge(chain)
    if overlap < LEAST_OVERLAP:
        raise Unreliable
    return bridge.log_ratio
