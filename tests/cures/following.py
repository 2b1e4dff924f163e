"""A mistake, the message that it gets, and what happens when the user does as that says."""

import io
import re
import warnings

import numpy as np
import pandas as pd
import pymc as pm
import pytest

import pymc_moms as moms
from pymc_moms.models import regression

RNG = np.random.default_rng(0)
TABLE = pd.DataFrame(RNG.normal(size=(48, 3)).round(3), columns=["x", "z", "y"]).assign(
    a=np.tile(list("pq"), 24),
    b=np.tile(np.repeat(list("uvw"), 2), 8),
    g=np.repeat(list("klmnopqr"), 6),
    w=np.tile([1, 2, 3], 16),
    s=RNG.integers(0, 2, 48),
    t=RNG.gamma(2, size=48) + 1,
)
X, Y = TABLE[["x", "z"]], TABLE["y"]
QUICK = {"draws": 10, "progressbar": False}


def linear(formula="y ~ x + z", data=TABLE, **options):
    return moms.linear.enumerate_models(formula, data, **QUICK | options)


def model(formula="y ~ x + z", data=TABLE, family="gaussian", **options):
    return regression(formula, data, family, **options)


def anova(formula="y ~ a * b", data=TABLE, **options):
    return moms.linear.anova(formula, data, **QUICK | options)


def sampled(X=X, y=Y, **options):
    return moms.linear.sample(X, y, **QUICK | {"tune": 10, "bayes_factors": False} | options)


def declared(prior=moms.SpikeSlab, coords=None, **options):
    with pm.Model(coords=coords):
        return prior("beta", **options)


def read(text, **options):
    return pd.read_csv(io.StringIO(text), **options)


def _be_strict():
    """Any warning is an error, but those that come of `missing="drop"` and of short chains."""
    warnings.simplefilter("error", UserWarning)
    warnings.filterwarnings("ignore", ".* rows were dropped for missing|Too few changes")


def message(call, **arguments):
    """The first error or warning."""
    with warnings.catch_warnings(), pytest.raises((ValueError, TypeError, UserWarning)) as caught:
        _be_strict()
        call(**arguments)
    return str(caught.value)


def succeeds(call, **arguments):
    with warnings.catch_warnings():
        _be_strict()
        return call(**arguments)


def case(call, mistake, cures):
    """`cures` maps each phrase of the message to the arguments that change when it is followed."""
    return pytest.param(call, mistake, cures, id=re.sub(r"\W+", " ", next(iter(cures))).strip())


def follow(call, mistake, cures):
    said = message(call, **mistake)
    for phrase, change in cures.items():
        assert phrase in said
        succeeds(call, **mistake | change)
