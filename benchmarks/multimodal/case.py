"""Priors and likelihoods that describe one model both to PyMC and to NumPy.

NumPy holds each variable as a matrix with a row for each point and a column for each element, so
that an expression such as ``p.a * x + p.beta @ X.T`` means the same in both.
"""

import itertools
from collections.abc import Callable
from dataclasses import dataclass
from functools import reduce
from types import SimpleNamespace
from typing import Any, NamedTuple

import numpy as np
import pymc as pm
import pytensor.tensor as pt
from scipy import special, stats

import pymc_moms as moms


class Branch(NamedTuple):
    """One of the subspaces in which a variable may lie."""

    probability: float
    rows: dict[str, bool]
    """For each of the variable's rows in the summary, whether this subspace counts for it."""
    fixed: np.ndarray
    """The value of the elements that are not free."""
    free: np.ndarray
    prior: Any
    """Of the free elements. It has `draw` and `log_density`, which see the earlier variables."""


@dataclass
class Continuous:
    """A PyMC distribution and its SciPy equal."""

    family: Any
    parameters: tuple
    frozen: Any
    size: int | None = None

    def dist(self):
        return self.family.dist(*self.parameters)

    def declare(self, name, **options):
        return self.family(name, *self.parameters, shape=self.size, **options)

    def branches(self, name):
        size = self.size or 1
        return [Branch(1.0, {}, np.zeros(size), np.arange(size), self)]

    def draw(self, rng, shape, earlier):
        return self.frozen.rvs(shape, random_state=rng)

    def log_density(self, x, earlier):
        return self.frozen.logpdf(x).sum(axis=1)


def normal(mean, sd, size=None):
    return Continuous(pm.Normal, (mean, sd), stats.norm(mean, sd), size)


def half_normal(sd):
    return Continuous(pm.HalfNormal, (sd,), stats.halfnorm(0, sd))


def log_normal(median, sd):
    return Continuous(pm.LogNormal, (np.log(median), sd), stats.lognorm(sd, 0, median))


def uniform(lower, upper):
    return Continuous(pm.Uniform, (lower, upper), stats.uniform(lower, upper - lower))


def cauchy(location, scale):
    return Continuous(pm.Cauchy, (location, scale), stats.cauchy(location, scale))


@dataclass
class Negative:
    """The mirror image of a distribution, as a region of `Subspaces`."""

    of: Continuous

    def dist(self):
        return -self.of.dist()

    def draw(self, rng, shape, earlier):
        return -self.of.draw(rng, shape, earlier)

    def log_density(self, x, earlier):
        return self.of.log_density(-x, earlier)


def _subsets(name, size):
    """For each subset of the elements, its rows in the summary and its members."""
    labels = [name] if size is None else [f"{name}[{j}]" for j in range(size)]
    for included in itertools.product([False, True], repeat=len(labels)):
        yield dict(zip(labels, included)), np.flatnonzero(included)


@dataclass
class SpikeSlab:
    """`moms.SpikeSlab`. An `inclusion` of two numbers is a random probability with a Beta prior."""

    slab: Continuous
    size: int | None = None
    inclusion: float | tuple[float, float] = 0.5

    def declare(self, name, **options):
        inclusion = self.inclusion
        if isinstance(inclusion, tuple):
            inclusion = pm.Beta(f"{name}_probability", *inclusion)
        return moms.SpikeSlab(name, self.slab.dist(), inclusion, shape=self.size)

    def probability(self, included, excluded):
        if isinstance(self.inclusion, tuple):
            a, b = self.inclusion
            return special.beta(a + included, b + excluded) / special.beta(a, b)
        return self.inclusion**included * (1 - self.inclusion) ** excluded

    def branches(self, name):
        zeros = np.zeros(self.size or 1)
        return [
            Branch(self.probability(len(free), len(rows) - len(free)), rows, zeros, free, self.slab)
            for rows, free in _subsets(name, self.size)
        ]


@dataclass
class JZS:
    """`moms.JZS`, scaled by the variable "sigma". With g integrated out, it is a Cauchy."""

    X: np.ndarray

    def declare(self, name, **options):
        return moms.JZS(name, self.X, pm.modelcontext(None)["sigma"])

    def branches(self, name):
        size = self.X.shape[1]
        return [
            Branch(0.5**size, rows, np.zeros(size), free, JZS(self.X[:, free]))
            for rows, free in _subsets(name, size)
        ]

    def standardized(self):
        """The distribution of the coefficients over sigma."""
        covariance = np.atleast_2d(np.cov(self.X.T, ddof=0))
        return stats.multivariate_t(shape=np.linalg.inv(covariance), df=1)

    def draw(self, rng, shape, earlier):
        return self.standardized().rvs(shape[0], random_state=rng).reshape(shape) * earlier.sigma

    def log_density(self, x, earlier):
        sigma = np.abs(earlier.sigma)  # Its own prior rules out a negative one.
        return self.standardized().logpdf(x / sigma) - x.shape[1] * np.log(sigma[:, 0])


@dataclass
class Subspaces:
    """`moms.Subspaces` with equal weights."""

    subspaces: dict[str, Any]

    def declare(self, name, **options):
        items = self.subspaces.items()
        return moms.Subspaces(name, {k: v if np.isscalar(v) else v.dist() for k, v in items})

    def branches(self, name):
        found = []
        for label, each in self.subspaces.items():
            rows = {f"{name}[{other}]": other == label for other in self.subspaces}
            point, size = (float(each), 0) if np.isscalar(each) else (0.0, 1)
            found.append(Branch(1 / len(rows), rows, np.array([point]), np.arange(size), each))
        return found


class Normal(NamedTuple):
    mean: Any
    sd: Any

    def observe(self, y):
        pm.Normal("y", self.mean, self.sd, observed=y)

    def log_density(self, y):
        return -0.5 * ((y - self.mean) / self.sd) ** 2 - np.log(np.sqrt(2 * np.pi) * self.sd)


class StudentT(NamedTuple):
    nu: float
    location: Any
    scale: Any

    def observe(self, y):
        if self.nu == 1:
            pm.Cauchy("y", self.location, self.scale, observed=y)
        else:
            pm.StudentT("y", nu=self.nu, mu=self.location, sigma=self.scale, observed=y)

    def log_density(self, y):
        kernel = np.log1p(((y - self.location) / self.scale) ** 2 / self.nu)
        constant = np.sqrt(self.nu) * special.beta(self.nu / 2, 0.5)
        return -(self.nu + 1) / 2 * kernel - np.log(constant * self.scale)


class Mixture(NamedTuple):
    weights: list
    components: list[Normal]

    def observe(self, y):
        dists = [pm.Normal.dist(*each, shape=len(y)) for each in self.components]
        weights = pt.stack([pt.as_tensor(each, dtype="float64") for each in self.weights])
        pm.Mixture("y", weights, dists, observed=y)

    def log_density(self, y):
        terms = [np.log(w) + each.log_density(y) for w, each in zip(self.weights, self.components)]
        largest = reduce(np.maximum, terms)
        return largest + np.log(sum(np.exp(term - largest) for term in terms))


@dataclass
class Case:
    """Simulated data and a model for them."""

    y: np.ndarray
    likelihood: Callable
    """From the variables `p` and a module `m`, NumPy or `pytensor.tensor`, the law of `y`."""
    priors: dict[str, Any]

    def model(self, **options) -> pm.Model:
        """The PyMC model. `options` go to each variable that is not selectable."""
        with pm.Model() as model:
            variables = {name: each.declare(name, **options) for name, each in self.priors.items()}
            self.likelihood(SimpleNamespace(**variables), pt).observe(self.y)
        return model

    def log_likelihood(self, values: SimpleNamespace) -> np.ndarray:
        return self.likelihood(values, np).log_density(self.y).sum(axis=-1)
