"""A term that the user did not exclude, and that can never enter, gets a warning with the cause."""

import re
import warnings

import numpy as np
import pandas as pd
import pymc as pm
import pytest
from hypothesis import given, settings

import pymc_moms as moms
from pymc_moms.linear import anova, enumerate_models
from pymc_moms.linear.problem import Options, define
from pymc_moms.models import network, regression
from tests import oracles

RNG = np.random.default_rng(0)
TABLE = pd.DataFrame(RNG.normal(size=(40, 3)), columns=["x", "z", "y"]).assign(
    a=np.tile(list("pq"), 20), b=np.repeat(list("uv"), 20)
)
WIDE = pd.DataFrame(RNG.normal(size=(40, 60))).add_prefix("v").eval("v2 = v0 + v1")
SPLINE = {"formula": "y ~ x + ns(x, df=4)", "requires": {"ns(x, df=4)": ["x"]}}
FAR = TABLE.assign(x=TABLE["x"] + 1e6)


def declared(prior, *arguments, **options):
    with pm.Model():
        prior("beta", *arguments, **options)


def sampled(X, y, **options):
    options |= {"draws": 10, "tune": 10, "bayes_factors": False, "progressbar": False}
    moms.linear.sample(X, y, **options)


@pytest.mark.parametrize(
    ("call", "term", "cause"),
    [
        (
            lambda: enumerate_models(SPLINE["formula"], TABLE, requires=SPLINE["requires"]),
            "ns(x, df=4)",
            "beside 'x'.*linearly dependent",
        ),
        (lambda: regression(data=TABLE, **SPLINE), "ns(x, df=4)", "beside 'x'"),
        (lambda: regression("a ~ x + I(2 * x)", TABLE, "bernoulli", always="x"), "I(2 * x)", "'x'"),
        (lambda: sampled(WIDE, TABLE["y"], always=["v0", "v1"]), "v2", "beside 'v0', 'v1'"),
        (lambda: sampled(WIDE, TABLE["y"], groups={"g": ["v0", "v1", "v2"]}), "g", "its own"),
        (lambda: enumerate_models("y ~ x * z", TABLE[:4]), "x:z", "3 columns, and 4 rows"),
        (lambda: anova("y ~ a * b", TABLE, max_size=2), "a:b", "makes 3, and `max_size` is 2"),
        (lambda: anova("y ~ a * b", TABLE, never="a"), "a:b", "requires 'a', which `never`"),
        (lambda: network(TABLE[["x", "y", "z"]], always=[0], max_size=1), "x -- z", "`max_size`"),
        (
            lambda: declared(moms.SpikeSlab, pm.Normal.dist(), [0, 0.5], requires={1: 0}),
            "1",
            "requires '0'",
        ),
        (lambda: regression("y ~ x + I(x^2)", FAR, always="x"), "I(x^2)", "nearly collinear"),
        (lambda: sampled("y ~ x + I(x^2)", FAR, always="x"), "I(x^2)", "nearly collinear"),
    ],
)
@pytest.mark.filterwarnings("ignore:These columns|Some predictors")
def test_every_entry_point_gives_the_cause(call, term, cause):
    with pytest.warns(UserWarning, match=f"'{re.escape(term)}' can never be in.*{cause}") as said:
        call()
    assert sum("can never" in str(each.message) for each in said) == 1
    assert all(each.filename == __file__ for each in said if "can never" in str(each.message))


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize("options", [{"never": ["x", "x:z"]}, {"max_size": 3}, {"max_size": 0}])
def test_what_the_user_excluded_gets_no_warning(options):
    problem, _ = define("y ~ x * z", TABLE, Options(**options))
    assert (problem.space.marginal[2] > 0) == (options.get("max_size") == 3)


@settings(max_examples=60)
@given(oracles.spaces(5))
def test_exactly_the_terms_of_prior_0_are_named(drawn):
    term, prior = drawn
    X = np.random.default_rng(0).normal(size=(7, len(term)))
    X[:, -1] = X[:, 0]
    with warnings.catch_warnings(record=True) as said:
        warnings.simplefilter("always")
        define(X, TABLE["y"][:7].to_numpy(), Options(**oracles.as_arguments(term, prior)))
    pattern = r"The term ('\w+') can never|The same goes for (.*)"
    named = re.findall(r"t(\d)", str([re.findall(pattern, str(each.message)) for each in said]))

    models, weights = oracles.brute_prior(term.max() + 1, **prior)
    weights *= (models[:, term].sum(axis=1) <= 5) & ~(models[:, 0] & models[:, -1])
    impossible = set(np.flatnonzero(weights @ models == 0)) - set(prior["never"])
    assert sorted(map(int, named)) == sorted(impossible)
