"""Marginal likelihoods by importance sampling, from a proposal that tempered SMC has placed.

SMC only chooses the proposal. The estimate is a plain average of fresh importance weights, so it
is unbiased, and the prior's share in the proposal bounds the weights.
"""

from typing import NamedTuple

import numpy as np
from scipy import optimize, special

PARTICLES = 4000
BATCH = 4000
DEGREES_OF_FREEDOM = 6
PRIOR_SHARE = 0.1
MAX_REFITS = 2


def normalized(log_weights):
    weights = np.exp(log_weights - log_weights.max())
    return weights / weights.sum()


def monomials(x):
    """The products of all pairs from 1 and the coordinates, with a column for each point."""
    padded = np.vstack([np.ones(len(x)), x.T])
    return (padded[:, None] * padded).reshape(-1, len(x))


class StudentMixture(NamedTuple):
    weights: np.ndarray
    means: np.ndarray
    scales: np.ndarray

    def components(self, products):
        """Each component's weighted log density, from the `monomials` of some points."""
        nu, size = DEGREES_OF_FREEDOM, self.means.shape[1]
        whiten = np.linalg.inv(np.linalg.cholesky(self.scales))
        affine = np.concatenate([-whiten @ self.means[:, :, None], whiten], axis=2)
        distances = (affine.transpose(0, 2, 1) @ affine).reshape(len(affine), -1) @ products
        constant = special.gammaln((nu + size) / 2) - special.gammaln(nu / 2)
        constant += np.log(self.weights) + np.log(whiten.diagonal(0, 1, 2)).sum(axis=1)
        constant -= size / 2 * np.log(nu * np.pi)
        return constant[:, None] - (nu + size) / 2 * np.log1p(np.abs(distances) / nu)

    def log_density(self, x):
        terms = self.components(monomials(x))
        largest = terms.max(axis=0)
        return largest + np.log(np.exp(terms - largest).sum(axis=0))

    def draw(self, rng, count):
        chosen = rng.choice(len(self.weights), count, p=self.weights)
        noise = rng.normal(size=(count, self.means.shape[1]))
        noise /= np.sqrt(rng.chisquare(DEGREES_OF_FREEDOM, (count, 1)) / DEGREES_OF_FREEDOM)
        factors = np.linalg.cholesky(self.scales)[chosen]
        return self.means[chosen] + np.einsum("nij,nj->ni", factors, noise)


def pool(mixtures, shares):
    weights, means, scales = zip(*mixtures)
    weights = np.concatenate([share * each for share, each in zip(shares, weights)])
    return StudentMixture(weights / weights.sum(), np.concatenate(means), np.concatenate(scales))


def fit_mixture(rng, x, components, iterations):
    """A mixture for equally weighted points: k-means++ seeds, and then moment matching."""
    # The typical gap between quantiles measures a mode's width, not the distance between modes.
    gaps = np.diff(np.quantile(x, np.linspace(0, 1, 31), axis=0), axis=0)
    size, spread = x.shape[1], np.median(gaps, axis=0) + 1e-6
    scaled, distances, nearest = x / spread, [], np.ones(len(x))
    for _ in range(components):
        seed = scaled[rng.choice(len(x), p=nearest / nearest.sum())]
        distances.append(((scaled - seed) ** 2).sum(axis=1))
        nearest = np.minimum(nearest, distances[-1] + 1e-12)
    shares = 1.0 * (np.argmin(distances, axis=0) == np.arange(components)[:, None])
    products = monomials(x)
    for _ in range(iterations):
        shares = shares[shares.sum(axis=1) > size + 2]
        counts = shares.sum(axis=1)
        moments = (shares @ products.T / counts[:, None]).reshape(-1, size + 1, size + 1)
        means = moments[:, 0, 1:]
        scales = moments[:, 1:, 1:] - means[:, :, None] * means[:, None]
        ridge = scales.diagonal(0, 1, 2) * (size / counts[:, None]) + (0.1 * spread) ** 2
        mixture = StudentMixture(
            counts / counts.sum(), means, scales + ridge[:, None] * np.eye(size)
        )
        terms = mixture.components(products)
        shares = np.exp(terms - terms.max(axis=0))
        shares /= shares.sum(axis=0)
    return mixture


def resample(rng, log_weights, count):
    """Systematic resampling."""
    positions = (rng.random() + np.arange(count)) / count
    found = np.searchsorted(np.cumsum(normalized(log_weights)), positions)
    return np.minimum(found, len(log_weights) - 1)


def propose(rng, target, mixture, count):
    """Independent draws from the defensive proposal, which mixes in the prior."""
    x, from_prior = mixture.draw(rng, count), rng.random(count) < PRIOR_SHARE
    x[from_prior] = target.draw(rng, from_prior.sum())
    return x


def log_proposal(mixture, x, log_prior):
    fitted = np.log1p(-PRIOR_SHARE) + mixture.log_density(x)
    return np.logaddexp(fitted, np.log(PRIOR_SHARE) + log_prior)


def next_power(power, log_likelihood):
    """The largest power of the likelihood that keeps an effective 60% of the particles."""

    def surplus(new):
        return 1 / np.sum(normalized((new - power) * log_likelihood) ** 2) - 0.6 * PARTICLES

    return 1.0 if surplus(1.0) > 0 else optimize.brentq(surplus, power, 1.0)


def move(rng, target, x, densities, power, mixture):
    """Metropolis-Hastings steps in place: independent, and by differential evolution."""
    for kind in ("independent", "coordinate", "difference", "coordinate", "coordinate"):
        if independent := kind == "independent":
            trial = propose(rng, target, mixture, len(x))
        elif kind == "coordinate":
            # A whole difference in one coordinate leads from one of its modes to another.
            chosen = rng.integers(target.size, size=(len(x), 1)) == np.arange(target.size)
            trial = x + (rng.permutation(x) - rng.permutation(x)) * chosen
        else:
            step = (rng.permutation(x) - rng.permutation(x)) * (rng.random(x.shape) < 0.7)
            trial = x + step * np.minimum(10 ** rng.uniform(-2, 0.3, (len(x), 1)), 1)
        proposed = target.log_densities(trial)
        log_ratio = (proposed - densities) @ [1, power]
        if independent:
            log_ratio += log_proposal(mixture, x, densities[:, 0])
            log_ratio -= log_proposal(mixture, trial, proposed[:, 0])
        accepted = -rng.exponential(size=len(x)) < log_ratio
        x[accepted], densities[accepted] = trial[accepted], proposed[accepted]


def temper(rng, target):
    """Particles from the posterior, and a mixture for each stage on the way from the prior."""
    x, power, stages = target.draw(rng, PARTICLES), 0.0, []
    densities = target.log_densities(x)
    while power < 1:
        previous, power = power, next_power(power, densities[:, 1])
        kept = resample(rng, (power - previous) * densities[:, 1], PARTICLES)
        x, densities = x[kept], densities[kept]
        # A proposal fitted to the very particles that it moves would drain the small modes.
        halves = slice(PARTICLES // 2), slice(PARTICLES // 2, None)
        fitted = [fit_mixture(rng, x[half], components=16, iterations=4) for half in halves]
        for half, mixture in zip(halves, fitted[::-1]):
            move(rng, target, x[half], densities[half], power, mixture)
        stages.append(pool(fitted, [1, 1]))
    return x, stages


class Integral:
    """A marginal likelihood, which `extend` makes more precise.

    The target has a `size`, draws from its prior with `draw(rng, count)`, and gives the log prior
    and the log likelihood as two columns with `log_densities(x)`.
    """

    def __init__(self, rng, target):
        self.rng, self.target, self.log_weights = rng, target, np.empty(0)
        if target.size == 0:
            self.log_value, self.variance = target.log_densities(np.empty((1, 0))).sum(), 0.0
            return
        x, stages = temper(rng, target)
        # The hotter stages cover minor modes that the last particles have left.
        hotter = pool(stages[::-3][:3], np.ones(3))
        fitted = [fit_mixture(rng, x, components=24, iterations=12)]
        self.mixture = pool([*fitted, hotter], [3, 1])
        for _ in range(MAX_REFITS):
            x, log_weights = self.sample(batches=5)
            if 1 / np.sum(normalized(log_weights) ** 2) > 0.3 * len(x):
                break
            x = x[resample(rng, log_weights, 2 * PARTICLES)]
            fitted.append(fit_mixture(rng, x, components=48, iterations=16))
            self.mixture = pool([*fitted, hotter], [3 / len(fitted)] * len(fitted) + [1])
        self.extend()

    def sample(self, batches):
        points, log_weights = [], []
        for _ in range(batches):
            points.append(x := propose(self.rng, self.target, self.mixture, BATCH))
            prior, likelihood = self.target.log_densities(x).T
            log_weights.append(prior + likelihood - log_proposal(self.mixture, x, prior))
        return np.concatenate(points), np.concatenate(log_weights)

    def extend(self):
        self.log_weights = np.r_[self.log_weights, self.sample(batches=5)[1]]
        count = len(self.log_weights)
        self.log_value = special.logsumexp(self.log_weights) - np.log(count)
        self.variance = np.sum(normalized(self.log_weights) ** 2) - 1 / count
