"""The density and gradient of PyMC's distributions and transforms, against PyTensor's."""

import numpy as np
import pymc as pm
import pytensor
import pytensor.sparse
import pytensor.tensor as pt
import pytest
import scipy.sparse
from pymc.pytensorf import rewrite_pregrad

from tests.backend.compiler.comparing import assert_agrees

rng = np.random.default_rng(0)
N = 37
X, REAL = rng.normal(size=(N, 3)), rng.normal(size=N)
POSITIVE, UNIT = np.exp(REAL), rng.uniform(size=N)
COUNT, LEVEL = rng.poisson(2, N).clip(0, 6), rng.integers(0, 3, N)
SPARSE = pytensor.sparse.as_sparse_variable(scipy.sparse.csr_matrix(X * (X > 0)))
ORDERED = {"mu": [-1, 1], "transform": pm.distributions.transforms.ordered}


def sd(name="sd"):
    return pm.HalfNormal(name)


def wide(eta):
    return eta[:, None] * pm.Normal("weights", shape=3)


COMMON = {
    "normal": lambda eta: pm.Normal("y", eta, pm.HalfCauchy("sd", 1), observed=REAL),
    "unchecked sd": lambda eta: pm.Normal("y", eta, pm.Normal("sd"), observed=REAL),
    "bernoulli": lambda eta: pm.Bernoulli("y", logit_p=eta, observed=COUNT > 1),
    "ordinal": lambda eta: pm.OrderedLogistic("y", eta, pm.Normal("c", **ORDERED), observed=LEVEL),
    "categorical": lambda eta: pm.Categorical("y", logit_p=wide(eta), observed=LEVEL),
}
OTHERS = {
    "negative binomial": lambda eta: pm.NegativeBinomial(
        "y", pt.exp(eta), pm.Gamma("alpha", 2, 1), observed=COUNT
    ),
    "mixture": lambda eta: pm.NormalMixture(
        "y", pm.Dirichlet("w", np.ones(3)), wide(eta), sd(), observed=REAL
    ),
    "student": lambda eta: pm.StudentT("y", sd("nu"), mu=eta, sigma=sd(), observed=REAL),
    "probit": lambda eta: pm.Bernoulli("y", pm.math.invprobit(eta), observed=COUNT > 1),
    "binomial": lambda eta: pm.Binomial("y", 6, logit_p=eta, observed=COUNT),
    "poisson": lambda eta: pm.Poisson("y", pt.exp(eta), observed=COUNT),
    "identity poisson": lambda eta: pm.Poisson("y", eta + 2, observed=COUNT),
    "geometric": lambda eta: pm.Geometric("y", pt.sigmoid(eta), observed=COUNT + 1),
    "beta binomial": lambda eta: pm.BetaBinomial("y", pt.exp(eta), sd(), 6, observed=COUNT),
    "zero-inflated": lambda eta: pm.ZeroInflatedPoisson(
        "y", pm.Beta("psi", 2, 2), pt.exp(eta), observed=COUNT
    ),
    "hurdle": lambda eta: pm.HurdleLogNormal(
        "y", pm.Uniform("psi"), eta, sd(), observed=POSITIVE * (COUNT > 0)
    ),
    "gamma": lambda eta: pm.Gamma("y", mu=pt.exp(eta), sigma=sd(), observed=POSITIVE),
    "inverse gamma": lambda eta: pm.InverseGamma("y", sd(), pt.exp(eta), observed=POSITIVE),
    "lognormal": lambda eta: pm.LogNormal("y", eta, pm.Exponential("sd", 1), observed=POSITIVE),
    "wald": lambda eta: pm.Wald("y", pt.exp(eta), sd(), observed=POSITIVE),
    "beta": lambda eta: pm.Beta("y", mu=pt.sigmoid(eta), nu=sd(), observed=UNIT),
    "laplace": lambda eta: pm.Laplace("y", eta, pm.HalfStudentT("sd", 3, 1), observed=REAL),
    "logistic": lambda eta: pm.Logistic("y", eta, pm.Pareto("sd", 2, 1), observed=REAL),
    "gumbel": lambda eta: pm.Gumbel("y", eta, sd(), observed=REAL),
    "skew normal": lambda eta: pm.SkewNormal("y", pm.Normal("a"), eta, sd(), observed=REAL),
    "ex-gaussian": lambda eta: pm.ExGaussian("y", eta, sd(), nu=sd("nu"), observed=REAL),
    "von mises": lambda eta: pm.VonMises("y", pm.VonMises("m", 0, 1) + eta, sd(), observed=UNIT),
    "truncated": lambda eta: pm.TruncatedNormal("y", eta, sd(), lower=0, upper=1, observed=UNIT),
    "censored weibull": lambda eta: pm.Censored(
        "y", pm.Weibull.dist(sd(), pt.exp(eta)), None, 2, observed=POSITIVE.clip(0, 2)
    ),
    "censored normal": lambda eta: pm.Censored(
        "y", pm.Normal.dist(eta, sd()), -1, 1, observed=REAL.clip(-1, 1)
    ),
    "ordered probit": lambda eta: pm.OrderedProbit(
        "y", eta, pm.Normal("c", **ORDERED), observed=LEVEL
    ),
    "multinomial": lambda eta: pm.Multinomial(
        "y", 1, pt.special.softmax(wide(eta), axis=1), observed=np.eye(3)[LEVEL]
    ),
    "zero sum": lambda eta: pm.Normal(
        "y", eta + pm.ZeroSumNormal("u", sd(), shape=3)[LEVEL], observed=REAL
    ),
    "random walk": lambda eta: pm.Normal(
        "y",
        eta + pm.GaussianRandomWalk("u", 0, sd(), init_dist=pm.Normal.dist(), shape=N),
        observed=REAL,
    ),
    "autoregression": lambda eta: pm.Normal(
        "y",
        eta + pm.AR("u", pm.Normal("rho", shape=2), init_dist=pm.Normal.dist(shape=2), shape=N),
        observed=REAL,
    ),
    "saturation": lambda eta: pm.Normal(
        "y", pt.tanh(eta) + POSITIVE ** sd() / (1 + POSITIVE ** sd("k")), observed=REAL
    ),
    "spline": lambda eta: pm.Normal(
        "y", eta + pytensor.sparse.dot(SPARSE, pm.Normal("u", shape=(3, 1)))[:, 0], observed=REAL
    ),
    "multivariate normal": lambda eta: pm.MvNormal(
        "y", wide(eta), sd() * np.eye(3) + 0.3, observed=X
    ),
    "correlated effects": lambda eta: pm.Normal(
        "y", eta + (correlated()[LEVEL] * X).sum(axis=1), observed=REAL
    ),
    "gaussian process": lambda eta: pm.MvNormal(
        "y", eta, pm.gp.cov.Matern52(1, sd("l"))(X[:, :1]) + (sd() + 0.1) * np.eye(N), observed=REAL
    ),
    "latent process": lambda eta: pm.Poisson(
        "y", pt.exp(eta + latent(pm.gp.Latent)), observed=COUNT
    ),
    "basis process": lambda eta: pm.Poisson(
        "y", pt.exp(eta + latent(pm.gp.HSGP, m=[15], c=2)), observed=COUNT
    ),
}


def correlated():
    factor = pm.LKJCholeskyCov("L", n=3, eta=2, sd_dist=pm.Exponential.dist(1))[0]
    return pm.Normal("z", shape=(3, 3)) @ factor.T


def latent(kind, **options):
    return kind(cov_func=pm.gp.cov.Matern32(1, sd("l")), **options).prior("f", X[:, :1])


@pytest.mark.parametrize(
    "name", [*COMMON, *(pytest.param(name, marks=pytest.mark.slow) for name in OTHERS)]
)
def test_density_and_gradient(name):
    with pm.Model() as model:
        (COMMON | OTHERS)[name](pm.Normal("intercept") + X @ pm.Normal("beta", shape=3))
    density = rewrite_pregrad(model.logp())
    outputs = [density, *pytensor.grad(density, model.value_vars)]
    shapes = model.eval_rv_shapes()
    draw = np.random.default_rng(1).normal
    points = [
        {v: np.array(draw(0, spread, shapes[v.name])) for v in model.value_vars}
        for spread in (0, 0.3, 0.3, 0.3, 1, 1)
    ]
    assert_agrees(outputs, *points, rtol=1e-7, atol=1e-8)
