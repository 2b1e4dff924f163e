"""Exact posteriors of two contrasts in a Gaussian model with Cauchy priors, by quadrature.

The contrasts are in units of σ. Their prior is the multivariate Cauchy density itself, with no g,
and σ is integrated on a grid: nothing is shared with the package.
"""

import numpy as np
import pandas as pd
from scipy import linalg, stats
from scipy.special import logsumexp


def nodes(lower, upper, count=70):
    """Points and log weights on an interval, crowded at its end that is nearer to 0."""
    if lower == upper:
        return np.array([lower]), np.zeros(1)
    if lower < 0 < upper:
        return map(np.concatenate, zip(nodes(lower, 0), nodes(0, upper)))
    near, far = sorted((lower, upper), key=abs)
    x, w = np.polynomial.legendre.leggauss(count)
    length = np.arcsinh(min(abs(far - near), 20) / 0.03)
    t = 0.5 * length * (x + 1)
    return near + np.sign(far - near) * 0.03 * np.sinh(t), np.log(0.015 * length * w * np.cosh(t))


def log_integral(X, y, shape, box):
    """Of the likelihood ratio to the null times a Cauchy prior, over (lower, upper) by column."""
    X, y, n = X - X.mean(axis=0), (y - y.mean()) / y.std(), len(y)
    points, weights = zip(*(nodes(*ends) for ends in box))
    delta = np.stack(np.meshgrid(*points, indexing="ij"), axis=-1).reshape(-1, len(box))
    log_weight = sum(np.meshgrid(*weights, indexing="ij")).ravel()
    precision = np.exp(np.linspace(-1.5, 2.5, 400))  # 1 / σ
    null = (n - 1) * np.log(precision) - 0.5 * n * precision**2
    ratio = logsumexp(null + np.outer(delta @ (X.T @ y), precision), axis=1) - logsumexp(null)
    ratio -= 0.5 * np.einsum("pi,ij,pj->p", delta, X.T @ X, delta)
    return logsumexp(log_weight + ratio + stats.multivariate_t(shape=shape, df=1).logpdf(delta))


ALL, UP, DOWN, AT_ZERO = (-np.inf, np.inf), (0, np.inf), (-np.inf, 0), (0, 0)


class OneWay:
    """Simulated groups a, b and c of unequal size. The contrasts are b − a and c − b."""

    def __init__(self, means, sizes=(12, 20, 16)):
        codes = np.repeat(range(3), sizes)
        y = 5 + 3 * (np.take(means, codes) + np.random.default_rng(3).normal(size=len(codes)))
        self.data = pd.DataFrame({"y": y, "g": np.take(list("abc"), codes)})
        self.X = 1.0 * np.column_stack([codes > 0, codes > 1])
        self.shape = 0.5**2 * np.array([[2.0, -1], [-1, 2]])

    def mass(self, *box):
        return log_integral(self.X, self.data["y"].to_numpy(), self.shape, box)

    def log_density_at_zero(self):
        return stats.cauchy(scale=np.sqrt(self.shape[0, 0])).logpdf(0)


class TwoSlopes:
    """Simulated correlated predictors a and b, under the JZS prior with scale 1."""

    def __init__(self, slopes, rows=50):
        rng = np.random.default_rng(4)
        self.X = rng.normal(size=(rows, 2)) @ np.array([[1, 0.6], [0, 0.8]]) * [1, 4]
        self.y = 2 * (self.X @ slopes + rng.normal(size=rows))
        self.data = pd.DataFrame({"y": self.y, "a": self.X[:, 0], "b": self.X[:, 1]})

    def shape(self, columns):
        return linalg.inv(np.atleast_2d(np.cov(self.X[:, columns].T, ddof=0)))

    def mass(self, a=None, b=None):
        """In the model that has the predictors whose bounds are given."""
        columns = [j for j, ends in enumerate((a, b)) if ends]
        box = [ends for ends in (a, b) if ends]
        return log_integral(self.X[:, columns], self.y, self.shape(columns), box)


def log_bf(inside, outside, prior):
    """From the posterior log masses of both sides, in lists, and the prior probability."""
    return logsumexp(inside) - logsumexp(outside) - np.log(prior / (1 - prior))
