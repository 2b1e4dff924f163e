"""Distributions in words, for a fit's record and its report."""

from collections.abc import Sequence
from typing import Any

import numpy as np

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


def number(value: Any) -> str:
    """A variable's name, a number, or the range of several."""
    if isinstance(value, str):
        return value
    return " to ".join(dict.fromkeys(f"{end:.3g}" for end in (np.min(value), np.max(value))))


def describe_family(family: str, parameters: Sequence[Any] = ()) -> str:
    """Such as "a Normal prior (mean 0, SD 1)"."""
    name, *titles = FAMILIES.get(family, (family,))
    values = [number(each) for each in parameters]
    if len(titles) == len(values):
        values = [f"{title} {value}" for title, value in zip(titles, values)]
    listed = f" ({', '.join(values)})" if values else ""
    return f"{'an' if name[0] in 'aeioAEIO' else 'a'} {name} prior{listed}"
