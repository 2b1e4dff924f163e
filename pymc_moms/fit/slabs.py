"""The kinds of slab, which is the prior of an included term, as a fit's record holds them.

Each kind can describe itself in words, for the report.
"""

from collections.abc import Sequence
from dataclasses import dataclass, field
from typing import Any

import numpy as np

FIXED, JZS, HYPER, LOCAL, BIC, AIC = range(6)
"""The codes with which a linear fit stores its prior on g, or the criterion in its place."""

FAMILIES = {
    "normal": ("Normal", "mean", "SD"),
    "cauchy": ("Cauchy", "location", "scale"),
    "laplace": ("Laplace", "location", "scale"),
    "logistic": ("logistic", "location", "scale"),
    "halfnormal": ("half-Normal", "location", "scale"),
    "halfcauchy": ("half-Cauchy", "scale"),
    "t": ("Student t", "degrees of freedom", "location", "scale"),
    "studentt": ("Student t", "degrees of freedom", "location", "scale"),
    "halfstudentt": ("half-Student t", "degrees of freedom", "scale"),
    "truncated_normal": ("truncated Normal", "mean", "SD", "lower end", "upper end"),
    "exponential": ("exponential", "scale"),
    "gamma": ("gamma", "shape", "scale"),
    "invgamma": ("inverse gamma", "shape", "scale"),
    "lognormal": ("log-normal", "log mean", "log SD"),
    "weibull": ("Weibull", "shape", "scale"),
    "uniform": ("uniform", "lower end", "upper end"),
    "beta": ("beta", "alpha", "beta"),
}
"""By PyTensor's name for a distribution: its name in prose, and then those of its parameters."""


def describe_value(value: Any) -> str:
    """A parameter in words: a variable's name, a number, or the range of several numbers."""
    if isinstance(value, str):
        return value
    return " to ".join(dict.fromkeys(f"{end:.3g}" for end in (np.min(value), np.max(value))))


def describe_family(family: str, parameters: Sequence[Any] = ()) -> str:
    """A distribution in words, such as "a Normal prior (mean 0, SD 1)"."""
    name, *titles = FAMILIES.get(family, (family,))
    values = [describe_value(each) for each in parameters]
    if len(titles) == len(values):
        values = [f"{title} {value}" for title, value in zip(titles, values)]
    listed = f" ({', '.join(values)})" if values else ""
    return f"{'an' if name[0] in 'aeioAEIO' else 'a'} {name} prior{listed}"


@dataclass(frozen=True)
class DistributionSlab:
    """Independent draws from a standard distribution, under PyTensor's name for it."""

    family: str
    parameters: list[Any] = field(default_factory=list)
    """Each is a number, a nested list of numbers, or the name of a variable in the fit."""

    def describe(self) -> str:
        return describe_family(self.family, self.parameters)


@dataclass(frozen=True)
class GSlab:
    """The g-prior (Zellner, 1986) in a PyMC model. The record holds g."""

    family: str = "g"

    def describe(self) -> str:
        return "Zellner's g-prior"


@dataclass(frozen=True)
class JZSSlab:
    """The Jeffreys-Zellner-Siow prior in a PyMC model: g ~ InverseGamma(1/2, `rate`)."""

    rate: float
    family: str = "jzs"

    def describe(self) -> str:
        return f"a Jeffreys-Zellner-Siow prior, with g ~ InverseGamma(1/2, {self.rate:.6g})"


@dataclass(frozen=True)
class LinearSlab:
    """A mixture of g-priors (Liang et al., 2008), or a criterion, in a fit of `linear`."""

    mixing: list[Any]
    """The fields of a `Mixing`: one of the codes above, the scale, a, and the number of rows."""
    family: str = "linear"

    @property
    def is_criterion(self) -> bool:
        """Whether BIC, AIC or local empirical Bayes takes the place of a prior on g."""
        return self.mixing[0] >= LOCAL

    def describe(self) -> str:
        kind, scale, a, rows = self.mixing[:4]
        if kind in (BIC, AIC):
            return f"a flat prior, with {'BIC' if kind == BIC else 'AIC'} as the models' evidence"
        if kind == LOCAL:
            return "Zellner's g-prior with each model's g estimated by local empirical Bayes"
        if kind == JZS:
            return (
                f"a Jeffreys-Zellner-Siow prior with scale {np.sqrt(2 * scale / rows):.3g}, that "
                f"is g ~ InverseGamma(1/2, {scale:.6g})"
            )
        if kind == HYPER:
            return f"a hyper-g{'/n' * (scale != 1)} prior with a = {a:g}"
        return f"Zellner's g-prior with g = {scale:.8g}"


@dataclass(frozen=True)
class AnovaSlab:
    """The default prior of an ANOVA (Rouder et al., 2012), with the structure of its terms."""

    description: str
    scales: dict[str, float]
    variables: list[list[str]]
    """The factors and covariates of each fixed term."""
    random: list[str]
    response: str
    levels: dict[str, list[str]] = field(default_factory=dict)
    """By factor, where the fit has an effect for each level."""
    family: str = "anova"

    def describe(self) -> str:
        return self.description

    def cell_means(
        self, term: np.ndarray, intercept: np.ndarray, beta: np.ndarray, factors: Sequence[str]
    ) -> np.ndarray:
        """Draws of the cell means, with an axis for each of `factors` after those of `intercept`.

        `term` is the term of each effect in `beta`. Effects sum to 0 over a factor's levels, so
        the terms of the other factors cancel. Covariates are at their means.
        """
        sizes = {name: len(self.levels[name]) for name in factors}
        means = np.zeros((*sizes.values(), *intercept.shape)) + intercept
        effects = np.moveaxis(beta, -1, 0)
        for t, names in enumerate(self.variables):
            if set(names) <= set(factors):
                own = effects[term == t].reshape(*(sizes[name] for name in names), -1)
                own = own.transpose(*np.argsort([factors.index(name) for name in names]), -1)
                shape = [size if name in names else 1 for name, size in sizes.items()]
                means += own.reshape(*shape, *intercept.shape)
        return np.moveaxis(means, range(len(factors)), range(-len(factors), 0))


Slab = DistributionSlab | GSlab | JZSSlab | LinearSlab | AnovaSlab
SPECIAL_SLABS = {each.family: each for each in (GSlab, JZSSlab, LinearSlab, AnovaSlab)}
"""The class that reads a stored slab, by its family. Any other is a `DistributionSlab`."""
