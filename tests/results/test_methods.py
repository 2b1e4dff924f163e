"""`report` says what was fitted, also after saving."""

from pathlib import Path

import numpy as np
import pandas as pd
import pymc as pm
import pytest
import xarray as xr

import pymc_moms as moms
from pymc_moms.fit.groups import make_fit
from pymc_moms.models import network, partial_credit, regression
from pymc_moms.priors.updates import refresh_priors
from tests.checks import load, round_trip
from tests.fits import markov

pytestmark = pytest.mark.filterwarnings(
    "ignore:.*rows were dropped", "ignore:Too few changes", "ignore:The chains disagree"
)

x, noise = np.random.default_rng(0).normal(size=(2, 50))
TABLE = pd.DataFrame(
    {
        "x": np.where(np.arange(50) < 3, np.nan, x),
        "y": x + noise,
        "w": np.tile([1, 2], 25),
        "g": np.repeat(list("abcde"), 10),
        "a": np.tile(list("pq"), 25),
        "flag": 1 * (noise > 0),
    }
)
SAVED = Path(__file__).parents[1] / "fit" / "saved"
USED = "It used 47 rows; 3 were dropped for missing values."


def words(fit):
    return " ".join(moms.report(fit).split())


def unsampled(model, name="beta"):
    """A fit with the model's own records, and made-up draws."""
    refresh_priors(model)
    shape = model[name].type.shape
    draws = markov([0.5] * np.prod(shape), [0.5] * np.prod(shape), draws=200)
    dims = model.named_vars_to_dims.get(name, ["element"])
    coords = {dim: list(model.coords[dim]) for dim in dims if dim in model.coords}
    held = {each.name: each.get_value() for each in model.data_vars}
    constants = {k: ([f"{k}{j}" for j in range(v.ndim)], v) for k, v in held.items()}
    posterior = {name: (("chain", "draw", *dims), draws.reshape(4, 200, *shape))}
    return make_fit(
        {"posterior": xr.Dataset(posterior, coords), "constant_data": xr.Dataset(constants)}
    )


@pytest.mark.slow
def test_a_sampled_mixed_model(tmp_path):
    model = regression("y ~ x + (1 | g)", TABLE, "student-t", missing="drop")
    fit = moms.sample(model=model, random_seed=1, progressbar=False)
    text = words(round_trip(fit, tmp_path))
    assert text == words(fit) and USED in text and "student-t family with the identity link" in text
    assert "random intercepts by g (5 levels)" in text
    assert (
        f"their SD had a half-Cauchy prior (scale {2.5 * TABLE['y'][3:].std(ddof=0):.3g})" in text
    )


@pytest.mark.parametrize(
    ("formula", "options", "expected"),
    [
        (
            "flag | trials(w) ~ x + (x | g)",
            {"family": "binomial", "link": "probit", "scale": 2},
            ["binomial family with the probit link", "47 rows with 71 trials", "g = 284", "LKJ(2)"],
        ),
        (
            "flag ~ x + (1 | g)",
            {"family": "poisson", "offset": "w", "priors": {"sd": pm.Exponential.dist(4)}},
            [USED, "column w as an offset", "g = 47", "SD had an exponential prior (scale 0.25)"],
        ),
        (
            "y ~ a + x + (a | g)",
            {"slab": "anova", "scale": {"random": 0.7}},
            [USED, "random effects g, a:g", "in units of sigma, had the prior of 0.7 sqrt(g)"],
        ),
        ("Surv(w, flag) ~ x", {"family": "weibull"}, [f"with {TABLE['flag'][3:].sum()} events"]),
        ("g ~ x", {"family": "categorical"}, [USED, "g = 47", "SD 2.5) on any log odds"]),
    ],
)
def test_a_regression(formula, options, expected, tmp_path):
    model = regression(formula, TABLE, missing="drop", **options)
    text = words(round_trip(unsampled(model), tmp_path))
    assert [each for each in expected if each not in text] == []


def test_a_parameter_that_was_fixed_afterwards_has_no_prior():
    model = pm.do(regression("y ~ a + (1 | g)", TABLE), {"sigma": 1.0, "u_g_sd": 2.0})
    text = words(unsampled(model))
    assert "sigma had a fixed value" in text and "their SD had a fixed value" in text
    assert "50 rows; none were dropped" in text


@pytest.mark.parametrize(
    ("fit", "expected"),
    [
        (
            lambda **more: moms.linear.enumerate_models("y ~ x", TABLE, weights="w", g=30, **more),
            ["formula y ~ x", "the column w as weights", "g = 30"],
        ),
        (
            lambda **more: moms.linear.sample(TABLE[["x"]], noise, weights=TABLE["w"], **more),
            ["given values as weights", "InverseGamma(1/2, 23.5)"],
        ),
        (
            lambda **more: moms.linear.anova("y ~ a + x", TABLE, subject="g", **more),
            ["random effects g, a:g", "the prior of 1 sqrt(g)"],
        ),
    ],
)
def test_a_linear_fit(fit, expected, tmp_path):
    text = words(round_trip(fit(missing="drop", draws=100, progressbar=False), tmp_path))
    expected = [*expected, USED, "gaussian family with the identity link"]
    assert [each for each in expected if each not in text] == []


def test_the_other_builders():
    text = words(unsampled(network(TABLE[["x", "y"]], missing="drop"), "edge"))
    assert "Gaussian graphical model of 2" in text and USED in text
    answers = TABLE[["w", "flag"]].assign(other=np.sign(TABLE["x"]))
    text = words(unsampled(partial_credit(answers), "loadings"))
    assert "credit model of 3 items" in text and "147 answers and 3 missing answers" in text


def test_a_model_of_the_users_own():
    with pm.Model() as model:
        beta = moms.GPrior("beta", x[:, None], 1, pm.Gamma("g", 2, 0.5))
        pm.Poisson("count", pm.math.exp(beta * x), observed=TABLE["w"])
    text = words(unsampled(model))
    assert "likelihood of count was Poisson" in text
    assert "g had a gamma prior (shape 2, scale 2)" in text


def test_a_bambi_model():
    bambi = pytest.importorskip("bambi")
    priors = {"1|g": bambi.Prior("Normal", mu=0, sigma=bambi.Prior("Exponential", lam=3))}
    model = bambi.Model("flag ~ x + (1|g)", TABLE, "bernoulli", priors, "probit", dropna=True)
    text = words(unsampled(moms.select(model)))
    assert "bernoulli family with the probit link" in text and USED in text
    assert "random effects 1|g" in text and "Exponential(lam: 3.0)" in text


@pytest.mark.parametrize("version", ["v1", "v2"])
@pytest.mark.parametrize("kind", ["regression", "enumeration"])
def test_an_older_fit_says_what_it_holds_and_no_more(version, kind):
    fit = load(str(SAVED / version / f"{kind}.nc"))
    text = words(fit)
    assert "gaussian family with the identity link" in text and "dropped" not in text
    assert f"It used {fit.observed_data['y'].size} rows." in text
    assert ("random effects by clinic" in text) == (kind == "regression")


@pytest.mark.parametrize("path", sorted(SAVED.rglob("*.nc")), ids=lambda path: path.stem)
def test_every_older_fit_has_a_report_and_its_models(path):
    fit = load(str(path))
    assert "The included coefficients of" in words(fit) and "Q0Q_" not in words(fit)
    assert moms.top_models(fit, 10**4)["probability"].sum() == pytest.approx(1)
