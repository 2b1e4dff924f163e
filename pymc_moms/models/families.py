"""The likelihoods of `regression`: each one's PyMC graph, and its mean and draws in numpy."""

from collections.abc import Callable, Mapping
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
import pymc as pm
import pytensor.tensor as pt
from scipy.special import expit, gamma, ndtr, softmax

from pymc_moms.common.checks import listing, suggestion
from pymc_moms.models import likelihoods, responses
from pymc_moms.models.responses import Response

Draw = Callable[[np.random.Generator, np.ndarray, Mapping[str, Any]], np.ndarray]


class Family(NamedTuple):
    """`given` maps the names in `parameters`, ``trials`` and ``event`` to their values."""

    link: str
    read: Callable[[pd.Series, str], Response]
    parameters: tuple[str, ...]
    observe: Callable[..., Any]
    """``(name, predictor, given, **keywords)``"""
    mean: Callable[[np.ndarray, Mapping[str, Any]], np.ndarray]
    draw: Draw | None
    """``(rng, mean, given)``; None where the mean is a probability for each level."""
    log_concave: bool = True
    """In the predictor."""


def category_chances(
    predictor: np.ndarray, given: Mapping[str, Any], cdf: Callable[..., np.ndarray] = expit
) -> np.ndarray:
    below = cdf(given["cutpoints"] - predictor[..., None])
    return np.diff(below, prepend=0.0, append=1.0, axis=-1)


def _categorical(name: str, eta: Any, given: Mapping[str, Any], **more: Any) -> Any:
    return pm.Categorical(name, logit_p=pt.concatenate([pt.zeros_like(eta[:, :1]), eta], 1), **more)


def _negative_binomial(rng: np.random.Generator, mean: np.ndarray, given: Any) -> np.ndarray:
    return rng.poisson(rng.gamma(given["alpha"], mean / given["alpha"]))


def _inflated(draw: Draw) -> Draw:
    """Only a share ``psi`` of the rows can have any count."""
    return lambda rng, mean, given: (
        draw(rng, mean / given["psi"], given) * (rng.random(mean.shape) < given["psi"])
    )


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
        log_concave=False,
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
        _negative_binomial,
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
    "categorical": Family(
        "logit",
        responses.categorical,
        ("intercept",),
        _categorical,
        lambda eta, given: softmax(np.insert(eta, 0, 0.0, axis=-1), axis=-1),
        None,
    ),
    "zero-inflated-poisson": Family(
        "log",
        responses.counts,
        ("intercept", "psi"),
        lambda name, eta, given, **more: pm.ZeroInflatedPoisson(
            name, given["psi"], pm.math.exp(eta), **more
        ),
        lambda eta, given: given["psi"] * np.exp(eta),
        _inflated(lambda rng, mean, given: rng.poisson(mean)),
        log_concave=False,
    ),
    "zero-inflated-negative-binomial": Family(
        "log",
        responses.counts,
        ("intercept", "psi", "alpha"),
        lambda name, eta, given, **more: pm.ZeroInflatedNegativeBinomial(
            name, given["psi"], mu=pm.math.exp(eta), alpha=given["alpha"], **more
        ),
        lambda eta, given: given["psi"] * np.exp(eta),
        _inflated(_negative_binomial),
        log_concave=False,
    ),
    "weibull": Family(
        "log",
        responses.times,
        ("intercept", "shape"),
        likelihoods.censored_weibull,
        lambda eta, given: np.exp(eta) * gamma(1 + 1 / given["shape"]),
        lambda rng, mean, given: (
            mean / gamma(1 + 1 / given["shape"]) * rng.weibull(given["shape"], mean.shape)
        ),
    ),
}


def _probit(logistic: Family) -> Family:
    return logistic._replace(
        link="probit",
        observe=lambda name, eta, given, **more: logistic.observe(
            name, likelihoods.probit_log_odds(eta), given, **more
        ),
        mean=lambda eta, given: given["trials"] * ndtr(eta),
    )


_PROBIT = {
    "bernoulli": _probit(FAMILIES["bernoulli"]),
    "binomial": _probit(FAMILIES["binomial"]),
    "ordinal": FAMILIES["ordinal"]._replace(
        link="probit",
        observe=likelihoods.ordered_probit,
        mean=lambda eta, given: category_chances(eta, given, ndtr),
    ),
}
_OTHER_NAMES = {
    "normal": "gaussian",
    "t": "student-t",
    "student": "student-t",
    "logistic": "bernoulli",
    "negbin": "negative-binomial",
    "cumulative": "ordinal",
    "multinomial": "categorical",
    "zip": "zero-inflated-poisson",
    "zinb": "zero-inflated-negative-binomial",
}


def family_name(given: Any) -> str:
    """The family's name as `FAMILIES` spells it, whatever the case and the separators."""
    known = {name.replace("-", ""): name for name in FAMILIES} | _OTHER_NAMES
    plain = "".join(filter(str.isalnum, str(given).casefold()))
    if plain == "probit":
        raise ValueError('The probit is a link. Write family="bernoulli", link="probit".')
    if plain not in known:
        raise ValueError(
            f"`family` must be one of {listing(FAMILIES, len(FAMILIES))}, not {given!r}. "
            f"{suggestion(given, list(FAMILIES))}"
        )
    return known[plain]


def with_link(name: str, link: Any) -> Family:
    """A family with its usual link, if `link` is None, or with another that it has."""
    known = {each.link: each for each in (FAMILIES[name], _PROBIT.get(name)) if each}
    if link is not None and str(link).casefold() not in known:
        raise ValueError(
            f"`link` must be {' or '.join(map(repr, known))} for the {name} family, not {link!r}. "
            f"The probit is for {listing(_PROBIT)}."
        )
    return FAMILIES[name] if link is None else known[str(link).casefold()]
