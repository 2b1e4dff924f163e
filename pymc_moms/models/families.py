"""The likelihoods of `regression`: each one's PyMC graph, and its mean and draws in numpy."""

from collections.abc import Callable, Mapping
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
import pymc as pm
from scipy.special import expit

from pymc_moms._checks import listing, suggestion
from pymc_moms.models import responses
from pymc_moms.models.responses import Response


class Family(NamedTuple):
    """`given` maps the names in `parameters`, and ``trials``, to their values."""

    link: str
    read: Callable[[pd.Series, str], Response]
    parameters: tuple[str, ...]
    observe: Callable[..., Any]
    """``(name, predictor, given, **keywords)``"""
    mean: Callable[[np.ndarray, Mapping[str, Any]], np.ndarray]
    draw: Callable[[np.random.Generator, np.ndarray, Mapping[str, Any]], np.ndarray] | None
    """``(rng, mean, given)``; None where the mean is a probability for each level."""


def category_chances(predictor: np.ndarray, given: Mapping[str, Any]) -> np.ndarray:
    below = expit(given["cutpoints"] - predictor[..., None])
    return np.diff(below, prepend=0.0, append=1.0, axis=-1)


FAMILIES = {
    "gaussian": Family(
        "identity",
        responses.continuous,
        ("intercept", "sigma"),
        lambda name, eta, given, **more: pm.Normal(name, eta, given["sigma"], **more),
        lambda eta, given: eta,
        lambda rng, mean, given: rng.normal(mean, given["sigma"]),
    ),
    "student-t": Family(
        "identity",
        responses.continuous,
        ("intercept", "sigma", "nu"),
        lambda name, eta, given, **more: pm.StudentT(
            name, given["nu"], mu=eta, sigma=given["sigma"], **more
        ),
        lambda eta, given: eta,
        lambda rng, mean, given: mean + given["sigma"] * rng.standard_t(given["nu"], mean.shape),
    ),
    "bernoulli": Family(
        "logit",
        responses.binary,
        ("intercept",),
        lambda name, eta, given, **more: pm.Bernoulli(name, logit_p=eta, **more),
        lambda eta, given: expit(eta),
        lambda rng, mean, given: rng.binomial(1, mean),
    ),
    "binomial": Family(
        "logit",
        responses.counts,
        ("intercept",),
        lambda name, eta, given, **more: pm.Binomial(name, given["trials"], logit_p=eta, **more),
        lambda eta, given: given["trials"] * expit(eta),
        lambda rng, mean, given: rng.binomial(
            given["trials"], mean / np.maximum(given["trials"], 1)
        ),
    ),
    "poisson": Family(
        "log",
        responses.counts,
        ("intercept",),
        lambda name, eta, given, **more: pm.Poisson(name, pm.math.exp(eta), **more),
        lambda eta, given: np.exp(eta),
        lambda rng, mean, given: rng.poisson(mean),
    ),
    "negative-binomial": Family(
        "log",
        responses.counts,
        ("intercept", "alpha"),
        lambda name, eta, given, **more: pm.NegativeBinomial(
            name, mu=pm.math.exp(eta), alpha=given["alpha"], **more
        ),
        lambda eta, given: np.exp(eta),
        lambda rng, mean, given: rng.poisson(rng.gamma(given["alpha"], mean / given["alpha"])),
    ),
    "ordinal": Family(
        "logit",
        responses.ordinal,
        ("cutpoints",),
        lambda name, eta, given, **more: pm.OrderedLogistic(
            name, eta, given["cutpoints"], compute_p=False, **more
        ),
        category_chances,
        None,
    ),
}
_OTHER_NAMES = {
    "normal": "gaussian",
    "t": "student-t",
    "student": "student-t",
    "logistic": "bernoulli",
    "negbin": "negative-binomial",
    "cumulative": "ordinal",
}


def family_name(given: Any) -> str:
    """The family's name as `FAMILIES` spells it, whatever the case and the separators."""
    known = {name.replace("-", ""): name for name in FAMILIES} | _OTHER_NAMES
    plain = "".join(filter(str.isalnum, str(given).casefold()))
    if plain not in known:
        raise ValueError(
            f"`family` must be one of {listing(FAMILIES)}, not {given!r}. "
            f"{suggestion(given, list(FAMILIES))}"
        )
    return known[plain]
