"""The mass of a constrained chain of a small model, by a bridge to a Normal in each of its models.

A transport map leaves the other terms as they are. Where those differ between the models with a
term and without it, as among correlated predictors, its bridges need tens of thousands of draws.
This reference has the right mix of models on either side, so a few hundred do.
"""

import math

import numpy as np

from pymc_moms.evidence.bridge_sampling import Bridge
from pymc_moms.evidence.estimates import LazyEstimate, Run
from pymc_moms.evidence.estimator import Unreliable
from pymc_moms.evidence.pymc_model.constrained_chain import EVALUATION_COST, ConstrainedChain
from pymc_moms.numerics import submatrices

MOST_UNKNOWNS, MOST_MODELS = 30, 600
TRAINING_DRAWS, FEWEST_DRAWS = 120, 256
LEAST_OVERLAP_PER_DRAW = 0.35
"""Two equal distributions have 0.5."""


def suits(chain: ConstrainedChain) -> bool:
    """Whether the unknowns and models are few, and two masses take at most half of the budget."""
    posterior, draws = chain.posterior, 2 * (TRAINING_DRAWS + FEWEST_DRAWS) * chain.length.thinning
    # With held or immovable variables, `log_density` leaves out a function of them.
    plain = not (posterior.cells or posterior.chain.held or posterior.immovable.any())
    small = posterior.size <= MOST_UNKNOWNS and draws <= chain.work.share / 2
    recent = chain.states[-FEWEST_DRAWS:]
    repeated = len({each.tobytes() for each in recent}) <= len(recent) / 2
    return plain and small and repeated and posterior.has_gradient


class NormalReference(Run):
    """A normalized mixture over models, and independent draws from it, as their `log_ratios`.

    One quadratic is fitted to the gradients at some draws that no estimate uses. Each component is
    that quadratic's Normal within one model, and has the weight of Laplace's approximation.
    """

    def __init__(self, chain: ConstrainedChain) -> None:
        self.chain, self.size, self.log_ratios = chain, 0, np.zeros(0)
        posterior, points = chain.posterior, chain.run(TRAINING_DRAWS)[0]
        self.active = _models_near(chain, points)
        chain.work.spend(EVALUATION_COST * (len(points) + len(self.active)))
        precision, linear = _quadratic(points, posterior.with_gradient(points)[1])
        # An excluded value gets a standard Normal of its own, which is never drawn.
        within = submatrices.padded(precision, self.active)
        self.factor = np.linalg.cholesky(within)
        self.mean = np.linalg.solve(within, (linear * self.active)[..., None])[..., 0]
        log_volume = self.active.sum(axis=1) * math.log(2 * math.pi) / 2
        log_volume -= np.log(np.diagonal(self.factor, axis1=1, axis2=2)).sum(axis=1)
        log_mass = posterior.log_density(self.mean) + log_volume
        if not np.isfinite(log_total := np.logaddexp.reduce(log_mass)):
            raise Unreliable
        self.weight = np.exp(log_mass - log_total)
        self.log_peak = log_mass - log_total - log_volume
        self._number = {each.tobytes(): k for k, each in enumerate(self.active)}

    def log_density(self, points: np.ndarray) -> np.ndarray:
        """Minus infinity in a model that has no component."""
        k = np.array([self._number.get(each.tobytes(), -1) for each in _active(self.chain, points)])
        whitened = np.einsum("nij,ni->nj", self.factor[k], points - self.mean[k])
        return np.where(k < 0, -np.inf, self.log_peak[k] - (whitened**2).sum(axis=1) / 2)

    def draw(self, count: int, rng: np.random.Generator) -> np.ndarray:
        k = rng.choice(len(self.weight), count, p=self.weight)
        whitened = rng.standard_normal(self.mean[k].shape) * self.active[k]
        step = np.linalg.solve(self.factor[k].transpose(0, 2, 1), whitened[..., None])[..., 0]
        return np.where(self.active[k], self.mean[k] + step, 0.0)

    def cost(self, size: float) -> float:
        return 2 * EVALUATION_COST * super().cost(size)

    def grow(self, size: int) -> None:
        while (more := min(size - self.size, 1024)) > 0:
            self.chain.work.spend(self.cost(self.size + more))
            points = self.draw(more, self.chain.work.rng)
            log_ratios = self.chain.posterior.log_density(points) - self.log_density(points)
            self.log_ratios, self.size = np.r_[self.log_ratios, log_ratios], self.size + more


def log_mass(chain: ConstrainedChain) -> LazyEstimate:
    """The log of the integral of the unnormalized posterior under a started chain's constraint."""
    reference = NormalReference(chain)

    def backward(first: int, last: int) -> np.ndarray:
        batches = (chain.bridge_draws(at, min(at + 1024, last)) for at in range(first, last, 1024))
        return np.concatenate([reference.log_density(each) - own for each, own in batches])

    bridge = Bridge(reference, lambda a, b: reference.log_ratios[a:b], chain, backward)
    chain.grow(FEWEST_DRAWS)
    reference.grow(chain.size)
    if bridge.overlap() < LEAST_OVERLAP_PER_DRAW * chain.size:
        raise Unreliable
    return bridge.log_ratio


def _active(chain: ConstrainedChain, points: np.ndarray) -> np.ndarray:
    """By point and position: whether it is an included value, or another unknown."""
    return (points != 0) | (np.arange(points.shape[1]) >= chain.posterior.values)


def _models_near(chain: ConstrainedChain, points: np.ndarray) -> np.ndarray:
    """What is `_active` in the points' models, and then in those one flip away."""
    seen, number = submatrices.distinct_rows(_active(chain, points))
    seen = seen[np.argsort(-np.bincount(number), kind="stable")]
    flips = np.zeros((len(chain.posterior.positions), points.shape[1]), bool)
    for term, positions in enumerate(chain.posterior.positions):
        # Of a term that was never in, the gradients tell no curvature.
        flips[term, positions] = term not in chain.constraint and seen[:, positions].any()
    models = np.concatenate([seen, (seen[:, None] ^ flips).reshape(-1, points.shape[1])])
    return np.array([*{each.tobytes(): each for each in models}.values()][:MOST_MODELS])


def _quadratic(points: np.ndarray, gradients: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The P and b for which the gradient at x is about b − Px, by least squares."""
    centre, sd = points.mean(axis=0), points.std(axis=0)
    sd[sd == 0] = 1.0
    slopes = np.linalg.lstsq((points - centre) / sd, gradients - gradients.mean(axis=0), None)[0]
    slopes /= sd[:, None]
    precision = -(slopes + slopes.T) / 2
    return precision, gradients.mean(axis=0) + precision @ centre
