"""Each cure that is offered for a prior, or for a question to a fit, works."""

import numpy as np
import pandas as pd
import pymc as pm
import pytest
import xarray as xr

import pymc_moms as moms
from pymc_moms.priors import g_prior
from tests.cures.following import TABLE, X, case, declared, follow, linear, message, model, succeeds
from tests.fits import fit_of, markov

SLAB = {"slab": pm.Normal.dist()}
TERMS = SLAB | {"coords": {"term": list("abc")}, "dims": "term"}
HALVES = {"zero": 0, "positive": pm.HalfNormal.dist()}


def random_inclusion(family, shape=(), **options):
    with pm.Model():
        parameters = (1, 1) if family is pm.Beta else ()
        chance = family("chance", *parameters, shape=shape)
        return moms.SpikeSlab("beta", pm.Normal.dist(), chance, shape=3, **options)


def subspaces(**options):
    return declared(moms.Subspaces, **options)


PRIORS = [
    (
        SLAB | {"dims": "term"},
        {"the model's `coords`": {"coords": {"term": list("abc")}}, "give `shape`": {"shape": 3}},
    ),
    (TERMS | {"coords": {"term": list("aab")}}, {"a name of its own": TERMS}),
    (TERMS | {"requires": ["a", "b"]}, {"must be a dict": {"requires": {"a": ["b"]}}}),
    (TERMS | {"always": "a", "never": "a"}, {"Check `always`, `never`": {"never": None}}),
    (
        TERMS | {"always": [True, False]},
        {"one for each": {"always": [True, False, False]}, "list of names": {"always": ["a"]}},
    ),
    (
        TERMS | {"groups": ["g", "g"]},
        {"one group label": {"groups": list("ggh")}, "a dict": {"groups": {"g": ["a", "b"]}}},
    ),
    (TERMS | {"groups": {"c": ["a", "b"]}}, {"Rename the group": {"groups": {"g": ["a", "b"]}}}),
    (
        TERMS | {"groups": pd.Series({"a": "g", "b": "g"})},
        {"with None": {"groups": pd.Series({"a": "g", "b": "g", "c": None})}},
    ),
    (
        TERMS | {"inclusion": {"a": 0.1, "b": 0.2}},
        {"Add one": {"inclusion": {"a": 0.1, "b": 0.2, "c": 0.3}}},
    ),
    (
        TERMS | {"groups": list("ggh"), "inclusion": [0.1] * 4},
        {"one number": {"inclusion": 0.1}, "coefficient or group": {"inclusion": [0.1, 0.2]}},
    ),
    (
        TERMS | {"groups": list("ggh"), "inclusion": [0.1, 0.2, 0.3]},
        {"one probability": {"inclusion": [0.1, 0.1, 0.3]}},
    ),
]
CASES = [
    *(case(declared, *each) for each in PRIORS),
    case(random_inclusion, {"family": pm.Normal}, {"use pm.Beta": {"family": pm.Beta}}),
    case(random_inclusion, {"family": pm.Flat}, {"such as pm.Beta": {"family": pm.Beta}}),
    case(
        random_inclusion,
        {"family": pm.Beta, "shape": 3, "max_size": 2},
        {"one shared variable": {"shape": ()}},
    ),
    case(subspaces, {"subspaces": HALVES, "weights": [1, 0]}, {"positive": {"weights": [1, 2]}}),
    case(
        subspaces,
        {"subspaces": HALVES | {"negative": pm.Logistic.dist()}},
        {
            "pm.Truncated": {
                "subspaces": HALVES | {"negative": pm.Truncated.dist(pm.Logistic.dist(), upper=0)}
            }
        },
    ),
]


@pytest.mark.parametrize(("call", "mistake", "cures"), CASES)
def test_a_cure_works(call, mistake, cures):
    follow(call, mistake, cures)


def test_too_many_columns_for_a_g_prior(monkeypatch):
    monkeypatch.setattr(g_prior, "MAX_PREDICTORS", 1)
    follow(model, {}, {"pass a `slab`": SLAB})


@pytest.mark.filterwarnings("ignore:These columns")
def test_a_term_that_is_dependent_on_those_it_needs():
    spline = {"formula": "y ~ x + ns(x, df=4)"}
    with pytest.warns(UserWarning, match="Leave one of these terms out, or do not require them"):
        linear(**spline, requires={"ns(x, df=4)": ["x"]})
    for fit in (linear(**spline), linear("y ~ ns(x, df=4)")):
        assert moms.summary(fit, by="term")["prior"].min() > 0


def test_more_models_than_were_kept():
    data = pd.DataFrame(np.random.default_rng(0).normal(size=(40, 19))).add_prefix("v")

    def best(keep):
        return moms.top_models(linear("v0 ~ .", data, keep=keep), 50)

    follow(best, {"keep": 10}, {"Raise its `keep`": {"keep": 50}})


def test_a_fit_that_lacks_its_predictors():
    fit = fit_of(markov([0.5] * 2, [0.5] * 2, draws=200))
    follow(moms.credible_sets, {"fit": fit}, {"Pass them as `X`": {"X": X}})


def test_a_misspelt_name():
    fit = linear()
    follow(moms.summary, {"fit": fit, "var_names": "betas"}, {"'beta'?": {"var_names": "beta"}})
    follow(moms.bayes_factor, {"fit": fit, "model": "xx"}, {"'x'?": {"model": "x"}})


def test_a_bambi_model():
    bambi = pytest.importorskip("bambi")

    def select(prior=None, name="beta"):
        data = TABLE.assign(beta=TABLE["z"])
        return moms.select(bambi.Model("y ~ beta", data, priors={"beta": prior}), name=name)

    follow(select, {}, {"Pass another `name`": {"name": "slopes"}})
    computed = bambi.Prior("Own", dist=lambda name, **more: 2 * pm.Normal(name, **more))
    cure = {"bambi.Prior('Normal', sigma=1)": {"prior": bambi.Prior("Normal", sigma=1)}}
    follow(select, {"prior": computed, "name": "slopes"}, cure)


def test_a_prior_of_pymc_extras():
    Prior = pytest.importorskip("pymc_extras.prior").Prior
    plain, widths = Prior("Normal", sigma=1), xr.DataArray([1, 2], {"term": ["b", "a"]})

    def create(slab, dims="term"):
        prior = moms.SpikeSlabPrior(slab, dims=dims)
        with pm.Model(coords={"term": ["a", "b"], "site": [1, 2]}):
            return prior.create_variable("beta"), prior.to_dict()

    for slab in ("Normal", pm.Normal.dist()):
        follow(create, {"slab": slab}, {"Prior('Normal', sigma=1)": {"slab": plain}})
    by_site = Prior("Normal", sigma=1, dims="site")
    follow(create, {"slab": by_site}, {"Add it to them": {"dims": ("term", "site")}})
    assert "`.sel`" in message(create, slab=Prior("Normal", sigma=widths, dims="term"))
    succeeds(create, slab=Prior("Normal", sigma=widths.sel(term=["a", "b"]), dims="term"))
