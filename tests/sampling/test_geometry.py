"""With everything always in, `moms.sample` is NUTS: hard shapes whose moments are known."""

import numpy as np
import pymc as pm
import pytest
from scipy import integrate, stats

import pymc_moms as moms
from tests.checks import assert_mean, assert_within

pytestmark = pytest.mark.filterwarnings("ignore:.*(divergence|R-hat|effective)")

SCORES = np.array([28.0, 8, -3, 7, -1, 1, 18, 12])
ERRORS = np.array([15.0, 10, 16, 11, 9, 11, 10, 18])
"""The eight schools of Rubin (1981)."""


def run(draws=3000, **options):
    options = {"chains": 2, "random_seed": 1, "progressbar": False} | options
    return moms.sample(draws, bayes_factors=False, **options)


def always(name, slab, **options):
    return moms.SpikeSlab(name, slab, 1.0, **options)


def assert_uniform(*chances):
    """Each argument is a parameter's draws under its true distribution function."""
    for each in chances:
        assert_mean(np.stack([each < 0.05, each < 0.5, each < 0.95], -1), [0.05, 0.5, 0.95])


@pytest.mark.parametrize("selectable", [False, True])
def test_neals_funnel(selectable):
    with pm.Model():
        scale = pm.math.exp(pm.Normal("v", 0, 3) / 2)
        if selectable:
            always("x", pm.Normal.dist(0, scale), shape=9)
        else:
            always("other", pm.Normal.dist())
            pm.Normal("x", 0, scale, shape=9)
        fit = run()
    v, x = fit.posterior["v"].values, fit.posterior["x"].values[..., 0]
    assert_uniform(stats.norm.cdf(v / 3), stats.norm.cdf(x / np.exp(v / 2)))
    assert not fit.sample_stats["diverging"].any()


@pytest.mark.parametrize("centred", [False, True])
def test_a_hierarchical_scale_mixes_however_it_is_written(centred):
    with pm.Model():
        always("other", pm.Normal.dist())
        mean, sd = pm.Normal("mean", 0, 5), pm.HalfCauchy("sd", 5)
        school = (
            pm.Normal("s", mean, sd, shape=8) if centred else mean + sd * pm.Normal("s", shape=8)
        )
        pm.Normal("y", school, ERRORS, observed=SCORES)
        fit = run()

    def density(sd):
        covariance = np.diag(ERRORS**2 + sd**2) + 25
        return stats.multivariate_normal(cov=covariance).pdf(SCORES) / (25 + sd**2) * 1e16

    cuts = [0.1, 1, 5, 10]
    truth = np.array([integrate.quad(density, 0, cut)[0] for cut in [*cuts, 500]])
    below = fit.posterior["sd"].values[..., None] < cuts
    assert_mean(below, truth[:-1] / truth[-1])
    assert np.corrcoef(below[0, 1:, 1], below[0, :-1, 1])[0, 1] < 0.6
    assert fit.sample_stats["diverging"].mean() < 0.005


def test_a_banana():
    with pm.Model():
        x = always("x", pm.Normal.dist())
        pm.Normal("y", x**2, 0.5)
        fit = run(target_accept=0.95)
    x, y = fit.posterior["x"].values, fit.posterior["y"].values
    assert_uniform(stats.norm.cdf(x), stats.norm.cdf(y, x**2, 0.5))


def test_heavy_tails_and_bounds():
    slabs = {
        "heavy": (pm.StudentT.dist(2), stats.t(2)),
        "positive": (pm.HalfNormal.dist(1e-3), stats.halfnorm(0, 1e-3)),
        "skewed": (pm.LogNormal.dist(3, 1), stats.lognorm(1, 0, np.exp(3))),
        "share": (pm.Beta.dist(0.7, 3), stats.beta(0.7, 3)),
        "cut": (pm.TruncatedNormal.dist(0, 1, lower=-5, upper=-2), stats.truncnorm(-5, -2)),
    }
    with pm.Model():
        for name, (slab, _) in slabs.items():
            always(name, slab)
        pm.Cauchy("cauchy", 0, 1)
        fit = run(1500, chains=40)
    # A Cauchy's tails are reached in rare, long excursions, which one chain's autocorrelation
    # misses. Independent chains give a true error.
    levels, chances = [0.05, 0.5, 0.95], stats.cauchy.cdf(fit.posterior["cauchy"].values)
    shares = (chances[..., None] < levels).mean(axis=1)
    assert_within(shares.mean(axis=0), levels, stats.sem(shares))
    assert_uniform(*(truth.cdf(fit.posterior[name].values) for name, (_, truth) in slabs.items()))


def test_divergences_are_reported_where_nuts_cannot_cope():
    with pm.Model():
        x, y = always("x", pm.Normal.dist(0, 3)), pm.Flat("y", shape=9)
        pm.Potential("hidden funnel", -0.5 * (y**2).sum() * pm.math.exp(-x) - 4.5 * x)
        with pytest.warns(UserWarning, match="divergence.*`target_accept`"):
            fit = run(2000)
    assert fit.sample_stats["diverging"].any()
