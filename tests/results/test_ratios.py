"""`estimates` with `exponentiate`. The data are simulated, and the draws made up."""

import numpy as np
import pandas as pd
import pymc as pm
import pytest
import xarray as xr

import pymc_moms as moms
from pymc_moms.fit.groups import make_fit

RNG = np.random.default_rng(0)
TABLE = pd.DataFrame({"y": np.resize([1, 2, 3], 30), "a": np.resize(list("pq"), 30)})
TABLE = TABLE.assign(x=RNG.normal(size=30), z=RNG.normal(size=30), yes=TABLE["y"] > 1)
SLOPES = np.tile(np.log([1, 1, 2, 8]), 25)


def fit_of(formula, family, **options):
    """The first coefficient is out in half the draws, and else has the ratio 2 or 8."""
    model = moms.models.regression(formula, TABLE, family, **options)
    beta = np.zeros((1, 100, len(model.coords["term"])))
    beta[0, :, 0] = SLOPES
    draws = {"beta": (("chain", "draw", "term"), beta), "intercept": (("chain", "draw"), [SLOPES])}
    draws |= {name: draws["intercept"] for name in model.named_vars if name == "beta_contrast"}
    data = {v.name: (f"{v.name}_", v.get_value()) for v in model.data_vars if v.ndim == 1}
    posterior = xr.Dataset(draws, {"term": list(model.coords["term"])})
    return make_fit({"posterior": posterior, "constant_data": xr.Dataset(data)})


def test_ratios_are_those_of_the_draws():
    table = moms.estimates(fit_of("yes ~ x + z", "bernoulli"), exponentiate=True, intercept=True)
    expected = [3, np.sqrt(8.5 * 100 / 99), 1, 8, 5, np.sqrt(9 * 50 / 49), 2, 8, 50]
    np.testing.assert_allclose(table.loc["x"], expected)
    np.testing.assert_allclose(table.loc["z"], [1, 0, 1, 1, *[np.nan] * 4, 0])
    np.testing.assert_allclose(table.loc["intercept"], [*expected[:4] * 2, 100])


@pytest.mark.parametrize(
    ("formula", "family", "name"),
    [
        ("y ~ x", "ordinal", "odds ratio"),
        ("y ~ x", "zip", "rate ratio"),
        ("y ~ x", "cox", "hazard ratio"),
        ("y ~ x", "weibull", "time ratio"),
        ("log(y) ~ x", "gaussian", "ratio of medians"),
    ],
)
def test_the_table_says_what_ratio_it_has(formula, family, name):
    fit = fit_of(formula, family)
    assert moms.estimates(fit, exponentiate=True).columns.name == name
    assert moms.estimates(fit).columns.name is None


def test_an_enumeration_of_logarithms_has_ratios():
    fit = moms.linear.enumerate_models("log(y) ~ x + z", TABLE)
    found = moms.estimates(fit, exponentiate=True, intercept=True)["mean"]
    draws = np.dstack([fit.posterior["beta"], fit.posterior["intercept"]])
    np.testing.assert_allclose(found, np.exp(draws).mean(axis=(0, 1)))


def test_ratios_are_refused_where_they_mean_nothing(exact):
    for fit, message in [
        (exact, "identity link"),
        (fit_of("y ~ x", "gaussian"), "identity link"),
        (fit_of("log(y, 2) ~ x", "t"), "identity link"),
        (fit_of("yes ~ x", "bernoulli", link="probit"), "probit link"),
        (fit_of("yes ~ a", "bernoulli", slab="anova"), "contrasts"),
        (fit_of("y ~ x", "categorical", slab=pm.Normal.dist()), "beta_contrast"),
        (make_fit({"posterior": xr.Dataset({"b": (("chain", "draw"), [SLOPES])})}), "`var_names`"),
    ]:
        with pytest.raises(ValueError, match=message):
            moms.estimates(fit, exponentiate=True)
    assert moms.estimates(fit, "b", exponentiate=True)["mean"].item() == pytest.approx(3)
