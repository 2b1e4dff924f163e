"""Bayes factors that visits cannot count, against exact answers."""

import warnings
import weakref

import numpy as np
import pandas as pd
import pymc as pm
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from pytensor.compile.ops import wrap_py
from pytensor.tensor import dvector
from scipy import stats
from scipy.special import logsumexp

import pymc_moms as moms
from benchmarks import step, workloads
from pymc_moms.evidence import scheduler, store
from pymc_moms.evidence.estimator import Work
from pymc_moms.evidence.pymc_model import bridge_sequence, chain_rule
from pymc_moms.evidence.pymc_model.transport import Transport
from tests.oracles import brute_prior

QUICK = {"draws": 400, "tune": 300, "chains": 2, "random_seed": 1, "progressbar": False}
slow = pytest.mark.slow


def assert_close(table, truth, largest=0.2):
    """Within 4 of its own standard errors, which must be small enough to mean something."""
    error, mcse = np.abs(table["log_bf"] - np.asarray(truth)), table["log_bf_mcse"]
    assert np.all(error < 4 * mcse) and np.all(mcse < largest), (table, truth)


def by_term(fit):
    return pd.DataFrame(moms.summary(fit, by="term"))


def jzs(X, y, **options):
    with pm.Model() as model:
        sigma = pm.math.exp(pm.Flat("log_sigma"))
        beta = moms.JZS("beta", X, sigma, **options)
        pm.Normal("y", pm.Flat("intercept") + X.values @ beta, sigma, observed=y)
    return model


def correlated(effects, rows=150, seed=0):
    rng = np.random.default_rng(seed)
    X = rng.normal(size=(rows, len(effects))) + 0.6 * rng.normal(size=(rows, 1)) + 0.5
    return pd.DataFrame(X).add_prefix("v"), X @ effects + rng.normal(size=rows)


def log_inclusion_factors(models, prior, evidence):
    with np.errstate(divide="ignore"):
        log_prior = np.log(prior)
    return np.array(
        [
            logsumexp((log_prior + evidence)[flag])
            - logsumexp((log_prior + evidence)[~flag])
            - np.log(prior[flag].sum() / prior[~flag].sum())
            for flag in models.T
        ]
    )


def orthogonal(z):
    """Each column's estimate is `z` standard errors of 0.1, so evidence is a 1-D integral."""
    X = 10 * np.linalg.qr(np.random.default_rng(0).normal(size=(max(40, len(z)), len(z))))[0]
    return X, X @ (0.1 * np.array(z))


def log_mean_ratio(z, prior):
    """Of the likelihood to its value at 0, under a frozen SciPy distribution."""
    grid = np.linspace(*np.clip(prior.support(), -12, 12), 480_001)
    middle = (grid[1:] + grid[:-1]) / 2
    return logsumexp(prior.logpdf(middle) + 10 * z * middle - 50 * middle**2) + np.log(
        grid[1] - grid[0]
    )


SPACE = {
    "groups": ["a", "b", "b", "a:b", "c", "d", "c:d"],
    "requires": {"a:b": ["a", "b"], "c:d": ["c", "d"]},
    "inclusion": moms.BetaBinomial(1, 2),
}


@pytest.fixture(scope="module")
def hierarchical():
    """A huge interaction holds in a main effect that is 0; another hardly ever enters."""
    X, y = correlated([0.0, 0.6, -0.5, 5.0, 0.0, 0.0, 0.0])
    fit = moms.sample(model=jzs(X, y, **SPACE), **QUICK)
    return fit, moms.linear.enumerate_models(X, y, **SPACE)


def test_groups_heredity_and_a_g_prior(hierarchical):
    found, exact = map(by_term, hierarchical)
    assert exact["log_bf"].max() > 200 and exact["log_bf"].min() < -5
    assert_close(found, exact["log_bf"])
    assert not found["note"].any() and np.allclose(np.log(found["bf"]), found["log_bf"])


@pytest.mark.parametrize(
    "ask",
    [
        lambda fit: moms.bayes_factor(fit, ["a", "b"], against=["c", "d", "c:d"]),
        lambda fit: moms.inclusion_bayes_factor(fit, ["a", "b"]),
        lambda fit: moms.inclusion_bayes_factor(fit, ["a:b", "c:d"], which="all"),
        moms.matched_models,
    ],
    ids=["two models", "any", "all", "matched"],
)
def test_models_that_were_never_visited(hierarchical, ask):
    found, exact = map(ask, hierarchical)
    assert_close(found, exact["log_bf"], 0.3)


@settings(max_examples=10)
@given(st.integers(0, 1000))
def test_a_map_has_the_inverse_and_the_jacobian_that_it_claims(mixed, seed):
    rng = np.random.default_rng(seed)
    root = store.attached_estimator(mixed).posterior_chain(Work(rng))
    posterior, point = root.posterior, root.pilot[[seed % 50]]
    changed, following = np.array([0]), np.arange(posterior.values) > 0
    transport = Transport(posterior, root.adaptation.geometry, changed, following, root.pilot)
    transport.shift, transport.log_scale = 0.2 * rng.normal(size=(2, posterior.size))
    assert root.adaptation.geometry.powers.any()

    def apply(points, value, inverse=False):
        return transport.apply(transport.prepare(points), np.array([value]), inverse)

    moved, log_jacobian = apply(point, 0.3)
    back, log_inverse = apply(moved, point[0, 0], inverse=True)
    assert np.allclose(back, point) and np.allclose(log_inverse, -log_jacobian)
    free = np.flatnonzero(point[0])[1:]
    steps = 1e-6 * np.eye(posterior.size)[free]
    slopes = (apply(point + steps, 0.3)[0] - apply(point - steps, 0.3)[0])[:, free] / 2e-6
    assert np.linalg.slogdet(slopes)[1] == pytest.approx(log_jacobian[0], abs=1e-4)


ITEM = np.repeat(np.arange(12), 10)


def items():
    rng = np.random.default_rng(3)
    X = np.c_[rng.normal(size=(12, 2))[ITEM], rng.normal(size=len(ITEM))]
    return X, X @ [1.5, 0.0, 0.5] + 0.6 * rng.normal(size=12)[ITEM] + rng.normal(0, 0.5, len(ITEM))


def mixed_model(centred):
    X, y = items()
    with pm.Model() as model:
        beta, sd = moms.SpikeSlab("beta", pm.Normal.dist(), shape=3), pm.HalfNormal("sd")
        u = pm.Normal("u", 0, sd if centred else 1, shape=12)
        mean = pm.Normal("intercept") + X @ beta + (u if centred else sd * u)[ITEM]
        pm.Normal("y", mean, 0.5, observed=y)
    return model


def mixed_truth():
    (X, y), (models, prior) = items(), brute_prior(3)
    same, evidence = ITEM[:, None] == ITEM, []
    for model in models:
        fixed = 1 + X[:, model] @ X[:, model].T + 0.25 * np.eye(len(y))
        factors = [np.linalg.cholesky(fixed + sd**2 * same) for sd in np.arange(0.025, 4, 0.05)]
        heights = [
            -0.5 * np.sum(np.linalg.solve(each, y) ** 2) - np.log(np.diag(each)).sum()
            for each in factors
        ]
        evidence.append(logsumexp(heights - 0.5 * np.arange(0.025, 4, 0.05) ** 2))
    return log_inclusion_factors(models, prior, np.array(evidence))


@pytest.fixture(scope="module")
def mixed():
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", ".*(mix too slowly|divergence)")
        return moms.sample(model=mixed_model(centred=False), **QUICK)


def test_dropping_a_term_changes_a_variance_component(mixed):
    assert_close(by_term(mixed), mixed_truth())


@slow
def test_a_fit_from_pymc_after_saving(tmp_path):
    import arviz as az

    model = mixed_model(centred=True)
    pm.sample(model=model, cores=1, **QUICK).to_netcdf(tmp_path / "plain.nc")
    fit = az.from_netcdf(tmp_path / "plain.nc")
    assert "lower bound; see compute_bayes_factors" in by_term(fit)["note"].iloc[2]
    options = {"random_seed": 1, "progressbar": False}
    assert moms.compute_bayes_factors(fit, model, terms="beta[0]", tolerance=0.03, **options) is fit
    assert_close(by_term(fit).iloc[:1], mixed_truth()[:1], 0.033)
    assert "lower bound" in by_term(fit)["note"].iloc[2]
    with model:
        moms.compute_bayes_factors(fit, **options).to_netcdf(tmp_path / "whole.nc")
    assert_close(by_term(az.from_netcdf(tmp_path / "whole.nc")), mixed_truth())


SLABS = {
    "half-normal": (lambda: pm.HalfNormal.dist(1), stats.halfnorm()),
    "log-normal": (lambda: pm.LogNormal.dist(0, 0.5), stats.lognorm(0.5)),
    "away from 0": (lambda: pm.Uniform.dist(0.5, 2), stats.uniform(0.5, 1.5)),
    "cauchy": (lambda: pm.Cauchy.dist(0, 0.3), stats.cauchy(0, 0.3)),
}


@pytest.mark.parametrize(
    "slab", ["half-normal", *(pytest.param(name, marks=slow) for name in list(SLABS)[1:])]
)
def test_bounded_and_heavy_slabs(slab):
    z = [15.0, 4.0, 0.0, -20.0]
    X, y = orthogonal(z)
    with pm.Model():
        pm.Normal("y", X @ moms.SpikeSlab("beta", SLABS[slab][0](), shape=4), observed=y)
        fit = moms.sample(**QUICK)
    assert_close(by_term(fit), [log_mean_ratio(each, SLABS[slab][1]) for each in z])


@pytest.mark.parametrize("zero", [True, pytest.param(False, marks=slow)])
def test_subspaces(zero):
    z = [12.0, -0.5]
    X, y = orthogonal(z)
    with pm.Model():
        regions = {"-": -pm.HalfNormal.dist(1), "+": pm.HalfNormal.dist(1)}
        regions |= {"0": 0, "1": 1} if zero else {}
        pm.Normal("y", X @ moms.Subspaces("beta", regions, shape=2), observed=y)
        fit = moms.sample(**QUICK)
    truth = []
    for each in z:
        logs = [log_mean_ratio(side * each, stats.halfnorm()) for side in (-1, 1)]
        logs += [0.0, 10 * each - 50] * zero
        others = [logsumexp(np.delete(logs, k)) for k in range(len(logs))]
        truth += list(np.subtract(logs, others) + np.log(len(logs) - 1))
    assert_close(by_term(fit), truth)


@slow
def test_a_subspace_in_two_pieces():
    z = [25.0, 0.1]
    X, y = orthogonal(z)
    with pm.Model():
        tails = pm.Mixture.dist([0.5, 0.5], [pm.Uniform.dist(-3, -1), pm.Uniform.dist(1, 3)])
        beta = moms.Subspaces("beta", {"small": pm.Uniform.dist(-1, 1), "large": tails}, shape=2)
        pm.Normal("y", X @ beta, observed=y)
        table = by_term(moms.sample(**QUICK))
    logs = np.array(
        [[log_mean_ratio(each, stats.uniform(a, 2)) for a in (-3, -1, 1)] for each in z]
    )
    small = logs[:, 1] - np.logaddexp(logs[:, 0], logs[:, 2]) + np.log(2)
    assert_close(table, np.c_[small, -small].ravel())


@slow
def test_a_subspace_whose_end_is_unknown_keeps_its_bound():
    X, y = orthogonal([20.0])
    with pm.Model():
        regions = {"zero": 0, "some": pm.Uniform.dist(0, 3 + pm.LogNormal("most"))}
        pm.Normal("y", X @ moms.Subspaces("beta", regions, shape=1), observed=y)
        table = by_term(moms.sample(**QUICK))
    assert table["note"].str.endswith("could be trusted").all()


def test_many_strong_terms_are_answered_a_few_at_a_time(monkeypatch):
    alive, most, begin = weakref.WeakSet(), [], scheduler.Job.start

    def counting(job):
        alive.add(job)
        most.append(len(alive))
        return begin(job)

    monkeypatch.setattr(scheduler.Job, "start", counting)
    monkeypatch.setattr(scheduler, "MOST_NUMBERS", 0)
    z = np.linspace(6.0, 14.0, scheduler.WAVE + 10)
    X, y = orthogonal(z)
    with pm.Model():
        pm.Normal("y", X @ moms.SpikeSlab("beta", pm.Normal.dist(), shape=len(z)), observed=y)
        fit = moms.sample(cores=1, **QUICK)
    assert_close(by_term(fit), 0.5 * z**2 * 100 / 101 - 0.5 * np.log(101))
    assert len(most) == len(z) and max(most) == scheduler.WAVE


@slow
def test_many_weak_terms_are_screened():
    z = np.r_[9.0, -12.0, np.random.default_rng(0).normal(size=150)]
    X, y = orthogonal(z)
    with pm.Model():
        pm.Normal("y", X @ moms.SpikeSlab("beta", pm.Normal.dist(), 0.01, shape=len(z)), observed=y)
        fit = moms.sample(**QUICK)
    assert_close(by_term(fit), 0.5 * z**2 * 100 / 101 - 0.5 * np.log(101), 0.3)


@slow
@pytest.mark.parametrize("options", [{"max_size": 2}, {"inclusion": 0.001}], ids=str)
def test_a_term_that_enters_only_in_place_of_another(options):
    X, y = correlated([1.0, 0.8, 0.5, 0.0], rows=100)
    X["twin"] = X["v0"] + 0.4 * np.random.default_rng(1).normal(size=100)
    fit = moms.sample(model=jzs(X, y, **options), **QUICK)
    assert_close(
        by_term(fit), by_term(moms.linear.enumerate_models(X, y, **options))["log_bf"], 0.4
    )


@slow
def test_an_unknown_inclusion_probability_and_slab_width():
    z = np.array([8.0, 0.0, 5.0, 1.0])
    X, y = orthogonal(z)
    with pm.Model():
        slab = pm.Normal.dist(0, pm.LogNormal("width", 0, 0.7))
        pm.Normal("y", X @ moms.SpikeSlab("b", slab, pm.Beta("p", 1, 2), shape=4), observed=y)
        fit = moms.sample(**QUICK)
    (models, prior), grid = brute_prior(4, moms.BetaBinomial(1, 2)), np.linspace(-5, 5, 400)
    ratio = 100 * np.exp(2 * 0.7 * grid)[:, None]
    each = 0.5 * z**2 * ratio / (1 + ratio) - 0.5 * np.log1p(ratio)
    evidence = logsumexp(each @ models.T - 0.5 * grid[:, None] ** 2, axis=0)
    assert_close(by_term(fit), log_inclusion_factors(models, prior, evidence))


@slow
def test_a_discrete_unknown_is_summed_out():
    z = np.array([9.0, 0.0])
    X, y = orthogonal(z)
    with pm.Model():
        wide = pm.Bernoulli("wide", 0.5)
        beta = moms.SpikeSlab("beta", pm.Normal.dist(), shape=2)
        pm.Normal("y", X @ beta, 1 + 0.02 * wide, observed=y)
        fit = moms.sample(cores=1, **QUICK)
    models, prior = brute_prior(2)
    evidence = [
        logsumexp(
            [
                stats.multivariate_normal.logpdf(y, cov=X[:, m] @ X[:, m].T + sd**2 * np.eye(40))
                for sd in (1, 1.02)
            ]
        )
        for m in models
    ]
    assert_close(by_term(fit), log_inclusion_factors(models, prior, np.array(evidence)))


@slow
def test_bernoulli_indicators_and_no_gradient():
    z = np.array([9.0, 0.0])
    X, y = orthogonal(z)
    truth = 0.5 * z**2 * 100 / 101 - 0.5 * np.log(101)
    with pm.Model():
        b, on = pm.Normal("b", shape=2), pm.Bernoulli("on", 0.5, shape=2)
        pm.Normal("y", X @ (on * b), observed=y)
        fit = pm.sample(step=moms.MoMS([b], indicators=[on]), cores=1, **QUICK)
        assert_close(by_term(moms.compute_bayes_factors(fit, random_seed=1)), truth)

    with pm.Model(), pytest.warns(UserWarning):
        beta = moms.SpikeSlab("beta", pm.Normal.dist(), shape=2)
        pm.Normal("y", wrap_py([dvector], [dvector])(lambda b: X @ b)(beta), observed=y)
        assert_close(by_term(moms.sample(cores=1, **QUICK)), truth)


@slow
def test_diabetes(diabetes, exact):
    fit = moms.sample(model=jzs(*diabetes), random_seed=1, progressbar=False)
    assert (by_term(fit)["log_bf"] - by_term(exact)["log_bf"]).abs().max() < 0.1


@slow
@pytest.mark.parametrize(
    ("name", "truth", "bound"),
    [
        ("pima", [2.99, 41.63, -1.95, -1.7, 6.06, 5.06, -0.11], 0.1),
        ("verbagg", [0.15, -1.45, 4.92, 11.53, 7.55, 5.96, 18.01, -1.27, 2.5], 0.3),
    ],
)
def test_logistic_references(name, truth, bound):
    """The references are from importance sampling of every model."""
    model = step.by_hand(getattr(workloads, name)())
    fit = moms.sample(model=model, random_seed=1, progressbar=False)
    assert (by_term(fit)["log_bf"] - truth).abs().max() < bound


@pytest.fixture(scope="module")
def small():
    X, y = orthogonal([8.0, 0.0])
    with pm.Model() as model:
        beta = moms.SpikeSlab("beta", pm.Normal.dist(), shape=2)
        pm.Normal("y", pm.Data("X", X) @ beta, observed=y)
    return model


def sample_small(model, **options):
    return moms.sample(model=model, **QUICK | {"draws": 300, "tune": 150} | options)


def test_the_draws_and_the_estimates_do_not_depend_on_the_cores(small):
    one, two = (sample_small(small, cores=cores) for cores in (1, 2))
    pd.testing.assert_frame_equal(by_term(one), by_term(two))
    plain = sample_small(small, bayes_factors=False)
    assert plain.posterior["beta"].equals(one.posterior["beta"])
    assert "see compute_bayes_factors" in by_term(plain)["note"].iloc[0]


@pytest.mark.parametrize(
    ("where", "error"),
    [((chain_rule, "term_odds"), RuntimeError), ((scheduler, "fair_share"), KeyboardInterrupt)],
)
def test_nothing_loses_the_draws(small, monkeypatch, where, error):
    def fail(*_):
        raise error

    monkeypatch.setattr(*where, fail)
    with pytest.warns(UserWarning, match="compute_bayes_factors"):
        table = by_term(sample_small(small))
    assert np.isfinite(table["log_bf_mcse"].iloc[0]) == (error is KeyboardInterrupt)


def test_without_overlap_the_bound_stands(small, monkeypatch):
    monkeypatch.setattr(bridge_sequence, "LEAST_OVERLAP_PER_DRAW", 5.0)
    row = by_term(sample_small(small)).iloc[0]
    assert row["note"].endswith("lower bound; no better estimate could be trusted")
    assert np.isnan(row["log_bf_mcse"])


def test_chains_in_different_modes_get_no_estimate(small):
    fit = sample_small(small, bayes_factors=False)
    fit.posterior["beta"].values[0] *= -1
    with pytest.warns(UserWarning, match="may have modes"):
        with pytest.warns(UserWarning, match="visits alone, because the chains disagree"):
            moms.compute_bayes_factors(fit, small, progressbar=False)
        with pytest.warns(UserWarning, match="The chains disagree"):
            table = by_term(fit)
    assert table["note"].str.endswith("no error bar").all() and table["log_bf_mcse"].isna().all()


def test_bad_input_is_refused(small):
    fit, X = sample_small(small), small["X"].get_value()
    for message, options in {
        r"Did you mean 'beta\[0\]'": {"model": small, "terms": "beta[0"},
        "`tolerance` must be": {"model": small, "tolerance": 0},
        "Pass the `model`": {},
        "Only one of": {"model": pm.Model()},
    }.items():
        with pytest.raises((ValueError, TypeError), match=message):
            moms.compute_bayes_factors(fit, **options)
    try:
        small["X"].set_value(2 * X)
        with pytest.raises(ValueError, match="differs from `fit` in 'X'"):
            moms.compute_bayes_factors(fit, small)
        # The fit's own estimator still has the data that were sampled.
        assert_close(moms.bayes_factor(fit, ["beta[0]"]), 32 * 100 / 101 - 0.5 * np.log(101))
    finally:
        small["X"].set_value(X)


@slow
def test_a_linear_fit_needs_no_model(diabetes, exact):
    fit = moms.linear.sample(*diabetes, draws=500, random_seed=1, progressbar=False)
    moms.compute_bayes_factors(fit, terms=["S5"], tolerance=0.03, random_seed=1, progressbar=False)
    assert_close(by_term(fit).loc["S5"], by_term(exact).loc["S5", "log_bf"], 0.04)
