"""Fits with discrete unknowns, against sums over them and quadrature in NumPy. Data are simulated.

Each model is fitted twice: as it comes, and with nothing summed out, so by Gibbs updates.
"""

import itertools

import numpy as np
import pymc as pm
import pytensor.tensor as pt
import pytest
from scipy import stats
from scipy.special import expit, logsumexp, softmax

import pymc_moms as moms
from pymc_moms.sampling.sampled_model import SampledModel
from tests.checks import assert_mean, assert_within, round_trip

pytestmark = pytest.mark.filterwarnings("error:.*(goes through|divergence|disagree|never changed)")
SEEDED = {"random_seed": 1, "progressbar": False}
GRID = np.linspace(-5, 5, 121)


def unknowns():
    return pm.Normal("a"), moms.SpikeSlab("b", pm.Normal.dist())


def change_point():
    t = np.arange(60)
    y = np.random.default_rng(1).poisson(np.where(t < 25, 2.5, 1.2))
    with pm.Model() as model:
        a, b = unknowns()
        pm.Poisson("y", pt.exp(a + b * (t >= pm.DiscreteUniform("z", 1, 59))), observed=y)

    def weights(a, b):
        early, late = (stats.poisson.logpmf(y, np.exp(m)) for m in (a, a + b))
        sums = late.sum(-1, keepdims=True) + np.cumsum(early - late, axis=-1)[..., :-1]
        return np.moveaxis(sums[..., None], -2, 0) - np.log(59)

    return model, weights, t[1:]


def latent_class():
    rng = np.random.default_rng(2)
    x = rng.normal(size=40)
    y = np.where(rng.random(40) < 0.4, 2 + 0.6 * x, -0.5) + rng.normal(size=40)
    with pm.Model() as model:
        a, b = unknowns()
        z = pm.Categorical("z", [0.6, 0.4], shape=40)
        pm.Normal("y", pt.stack([a, 2.0])[z] + pt.stack([0.0, b])[z] * x, observed=y)

    def weights(a, b):
        first, second = stats.norm.logpdf(y, a), stats.norm.logpdf(y, 2 + b * x)
        return np.array(np.broadcast_arrays(first + np.log(0.6), second + np.log(0.4)))

    return model, weights, np.arange(2)


def occupancy(effect=0.7):
    rng = np.random.default_rng(3)
    x = rng.normal(size=60)
    y = (rng.random((60, 1)) < expit(effect * x[:, None])) & (rng.random((60, 3)) < 0.5)
    with pm.Model() as model:
        a, b = unknowns()
        z = pm.Bernoulli("z", logit_p=b * x, initval=np.ones(60, int))
        pm.Bernoulli("y", z[:, None] * pm.math.invlogit(a), observed=y)

    def weights(a, b):
        seen = y.sum(axis=1) * np.log(expit(a)) + (3 - y.sum(axis=1)) * np.log(expit(-a))
        absent = np.where(y.any(axis=1), -np.inf, np.log(expit(-b * x)))
        return np.array(np.broadcast_arrays(absent, np.log(expit(b * x)) + seen))

    return model, weights, np.arange(2)


def abundance(effect=0.25):
    rng, values = np.random.default_rng(4), np.arange(45)
    x = rng.uniform(-1, 1, 25)
    y = rng.binomial(rng.poisson(3 * np.exp(effect * x))[:, None], 0.6, (25, 3))
    with pm.Model() as model:
        a, b = unknowns()
        z = pm.Poisson("z", 3 * pt.exp(b * x), initval=y.max(axis=1))
        pm.Binomial("y", z[:, None], logit_p=a, observed=y)

    def weights(a, b):
        n = values[:, None, None, None]
        seen = sum(stats.binom.logpmf(visit, n, expit(a)) for visit in y.T)
        return seen + stats.poisson.logpmf(n, 3 * np.exp(b * x))

    return model, weights, values


def exact(weights, values):
    """The log Bayes factor and marginal likelihood, the mean of `a`, and that of each element."""
    step, found = GRID[1] - GRID[0], []
    for slopes in (np.zeros(1), GRID):
        each = weights(GRID[:, None, None], slopes[None, :, None])
        prior = stats.norm.logpdf(GRID) + np.log(step)
        joint = (
            logsumexp(each, axis=0).sum(axis=-1) + prior[:, None] + (prior if slopes.any() else 0)
        )
        found.append((joint, np.tensordot(values, softmax(each, axis=0), 1)))
    (out, given_out), (kept, given_in) = found
    chances = softmax(np.hstack([out, kept]))
    means = np.tensordot(chances, np.hstack([given_out, given_in]), 2)
    log_ml = np.logaddexp(logsumexp(out), logsumexp(kept)) - np.log(2)
    return logsumexp(kept) - logsumexp(out), log_ml, chances.sum(axis=1) @ GRID, means


def strong_occupancy():
    return occupancy(6.0)


def strong_abundance():
    return abundance(1.2)


SLOW = pytest.mark.slow
CASES = [
    (occupancy, True),
    pytest.param(abundance, False, marks=SLOW),
    pytest.param(strong_abundance, False, marks=SLOW),
    pytest.param(occupancy, False, marks=SLOW),
    *(
        pytest.param(*each, marks=SLOW)
        for each in itertools.product([change_point, latent_class, strong_occupancy], [True, False])
    ),
]


@pytest.mark.parametrize(("case", "summed"), CASES)
def test_a_fit_agrees_with_the_sum_over_its_discrete_unknowns(case, summed, monkeypatch):
    if not summed:
        monkeypatch.setattr("pymc_moms.backend.discrete.plan.sum_out", lambda *_: None)
    model, *given = case()
    log_bf, log_ml, mean, means = exact(*given)
    fit = moms.sample(model=model, **SEEDED)
    assert bool(SampledModel.of(fit).sampler.density.summed) == summed

    row = moms.summary(fit).iloc[0]
    assert row["log_bf_mcse"] < 0.15
    assert_within(row["log_bf"], log_bf, row["log_bf_mcse"])
    assert_mean(fit.posterior["a"], mean)
    assert fit.posterior["z"].dtype == np.int64
    assert_mean(fit.posterior["z"] - 0.5, means - 0.5)  # So that a 0 in every draw has an error.
    found = moms.marginal_likelihood(fit, **SEEDED)
    assert found["log_ml_mcse"] < 0.05
    assert_within(found["log_ml"], log_ml, found["log_ml_mcse"])


@SLOW
@pytest.mark.parametrize("case", [strong_occupancy, strong_abundance])
def test_a_saved_fit_has_the_joint_density_and_can_go_on(case, tmp_path):
    model, *given = case()
    log_bf, log_ml, *_ = exact(*given)
    fit = round_trip(moms.sample(model=model, bayes_factors=False, **SEEDED), tmp_path)
    last = {name: fit.posterior[name].values[0, -1] for name in ("a", "b", "z")}
    assert fit.sample_stats["lp"][0, -1] == pytest.approx(model.compile_logp()(last))
    row = moms.summary(moms.compute_bayes_factors(fit, model, **SEEDED)).iloc[0]
    assert_within(row["log_bf"], log_bf, row["log_bf_mcse"])
    found = moms.marginal_likelihood(fit, model, **SEEDED)
    assert_within(found["log_ml"], log_ml, found["log_ml_mcse"])


@SLOW
def test_a_hidden_markov_chain_agrees_with_forward_filtering():
    rng, moves = np.random.default_rng(5), np.array([[0.9, 0.1], [0.2, 0.8]])
    y = 1.5 * (np.cumsum(rng.random(150) < 0.1) % 2) + rng.normal(size=150)
    with pm.Model():
        b, z = moms.SpikeSlab("b", pm.HalfNormal.dist()), pm.Bernoulli("z", 0.5, shape=150)
        pm.Potential("moves", pt.as_tensor(np.log(2 * moves))[z[:-1], z[1:]])
        pm.Normal("y", b * z, observed=y)
        fit = moms.sample(**SEEDED)
    grid = np.linspace(0, 5, 1001)
    forward, log_likelihood = np.full((len(grid), 2), 0.5), 0
    for value in y:
        forward = forward * stats.norm.pdf(value, np.outer(grid, [0, 1]))
        log_likelihood += np.log(forward.sum(axis=1))
        forward = forward / forward.sum(axis=1, keepdims=True) @ moves
    kept = logsumexp(log_likelihood + stats.halfnorm.logpdf(grid)) + np.log(grid[1])
    row = moms.summary(fit).iloc[0]
    assert_within(row["log_bf"], kept - log_likelihood[0], row["log_bf_mcse"])
    found = moms.marginal_likelihood(fit, potentials="likelihood", **SEEDED)
    assert_within(
        found["log_ml"], np.logaddexp(kept, log_likelihood[0]) - np.log(2), found["log_ml_mcse"]
    )


@SLOW
@pytest.mark.filterwarnings("ignore:Data in")
def test_missing_outcomes_are_imputed():
    with pm.Model():
        pm.Poisson("y", pm.Gamma("rate", 2, 1), observed=[3, np.nan, 5, np.nan])
        pm.Bernoulli("x", pm.Beta("p", 1, 1), observed=[1, 1, np.nan])
        fit = moms.sample(**SEEDED)
    assert_mean(fit.posterior["y"], [3, 10 / 3, 5, 10 / 3])
    assert_mean(fit.posterior["x"], [1, 1, 0.75])
    found = moms.marginal_likelihood(fit, **SEEDED)
    truth = stats.nbinom.logpmf(3, 2, 1 / 2) + stats.nbinom.logpmf(5, 5, 2 / 3) + np.log(1 / 3)
    assert_within(found["log_ml"], truth, found["log_ml_mcse"])


@SLOW
@pytest.mark.parametrize("prior", [stats.randint(0, 12), stats.poisson(4)], ids=["finite", "count"])
def test_a_model_may_have_no_continuous_unknown(prior):
    with pm.Model():
        n = pm.Poisson("n", 4) if prior.mean() == 4 else pm.DiscreteUniform("n", 0, 11)
        pm.Deterministic("twice", 2 * n)
        pm.Binomial("y", n, 0.5, observed=[2, 3])
        fit = moms.sample(**SEEDED)
    n = np.arange(60)
    joint = prior.pmf(n) * stats.binom.pmf(2, n, 0.5) * stats.binom.pmf(3, n, 0.5)
    assert_mean(fit.posterior["twice"], 2 * n @ joint / joint.sum())
    found = moms.marginal_likelihood(fit, **SEEDED)
    # PyMC 5 leaves the uniform's constant in single precision.
    assert_within(found["log_ml"], np.log(joint.sum()), found["log_ml_mcse"], slack=1e-7)


@SLOW
def test_the_width_of_a_slab_that_a_latent_state_depends_on_can_be_varied():
    model, weights, values = occupancy()
    fit = moms.sample(model=model, **SEEDED)
    found = moms.prior_sensitivity(fit, "b", width=[0.5])
    narrower = exact(lambda a, b: weights(a, 0.5 * b), values)[0]
    pip, draws = expit(narrower), found["draws"].iloc[-1]
    assert_within(found["pip"].iloc[-1], pip, np.sqrt(pip * (1 - pip) / draws))


@SLOW
def test_a_fixed_total_is_left_to_pymc_or_warned_of():
    with pm.Model():
        pm.Normal("y", pm.Normal("a") + pm.Multinomial("n", 6, [0.5, 0.5]), observed=[2, 4])
        with pytest.warns(UserWarning, match="PyMC's loop.*'n'"):
            moms.sample(20, tune=20, chains=1, **SEEDED)
    with pm.Model():
        n = pm.Poisson("n", 3, shape=2, initval=[3, 3])
        pm.Potential("total", pt.switch(pt.eq(n.sum(), 6), 0, -np.inf))
        with pytest.warns(UserWarning, match="'n' never changed"):
            moms.sample(chains=1, **SEEDED)
