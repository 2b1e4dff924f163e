"""The kinds of slab, as a fit's record describes them. A slab is an included term's prior."""

from dataclasses import dataclass, field
from typing import Any


@dataclass(frozen=True)
class DistributionSlab:
    """Independent draws from a standard distribution, under PyTensor's name for it."""

    family: str
    parameters: list[Any] = field(default_factory=list)
    """Each is a number, a nested list of numbers, or the name of a variable in the fit."""


@dataclass(frozen=True)
class GSlab:
    """Zellner's g-prior in a PyMC model."""

    family: str = "g"


@dataclass(frozen=True)
class JZSSlab:
    """The Jeffreys-Zellner-Siow prior in a PyMC model: g ~ InverseGamma(1/2, `rate`)."""

    rate: float
    family: str = "jzs"


@dataclass(frozen=True)
class LinearSlab:
    """A mixture of g-priors, or an information criterion, in a fit of `pymc_moms.linear`."""

    mixing: list[Any]
    """The fields of a `Mixing`."""
    family: str = "linear"


@dataclass(frozen=True)
class AnovaSlab:
    """The default prior of an ANOVA, with the structure of its terms."""

    description: str
    scales: dict[str, float]
    variables: list[list[str]]
    """The factors and covariates of each fixed term."""
    random: list[str]
    response: str
    levels: dict[str, list[str]] = field(default_factory=dict)
    """By factor, where the fit has an effect for each level."""
    family: str = "anova"


Slab = DistributionSlab | GSlab | JZSSlab | LinearSlab | AnovaSlab


def slab_class(family: str) -> type[Slab]:
    special = (GSlab, JZSSlab, LinearSlab, AnovaSlab)
    return next((each for each in special if each.family == family), DistributionSlab)
