"""A stretched prior is the same family with another scale, as PyMC itself evaluates that."""

import numpy as np
import pymc as pm
import pytensor.tensor as pt
import pytest
from pymc.distributions.transforms import Interval, log, ordered
from scipy import stats

import pymc_moms as moms
from pymc_moms.priors import stretch
from pymc_moms.priors.graphs import value_of

COVARIANCE = np.array([[2.0, 0.5, 0.0], [0.5, 1.0, 0.2], [0.0, 0.2, 1.0]])
VALUES = np.array([[0.6, 1.1, 2.5], [0.7, 0.9, 1.4]])
FAMILIES = {
    "Normal": lambda c: {"mu": [1, 2, 3], "sigma": 2 * c},
    "Cauchy": lambda c: {"alpha": 1, "beta": 2 * c},
    "Laplace": lambda c: {"mu": 1, "b": 2 * c},
    "Logistic": lambda c: {"mu": 1, "s": 2 * c},
    "Gumbel": lambda c: {"mu": 1, "beta": 2 * c},
    "Moyal": lambda c: {"mu": 1, "sigma": 2 * c},
    "StudentT": lambda c: {"nu": 3, "mu": 1, "sigma": 2 * c},
    "SkewNormal": lambda c: {"alpha": 3, "mu": 1, "sigma": 2 * c},
    "SkewStudentT": lambda c: {"a": 3, "b": 4, "mu": 1, "sigma": 2 * c},
    "AsymmetricLaplace": lambda c: {"kappa": 3, "mu": 1, "b": 2 / c},
    "ExGaussian": lambda c: {"mu": 1, "sigma": 2 * c, "nu": 3 * c},
    "HalfNormal": lambda c: {"sigma": 2 * c},
    "HalfCauchy": lambda c: {"beta": 2 * c},
    "Gamma": lambda c: {"alpha": 3, "beta": 2 / c},
    "InverseGamma": lambda c: {"alpha": 3, "beta": 2 * c},
    "LogNormal": lambda c: {"mu": 1, "sigma": 2 * c},
    "Wald": lambda c: {"mu": c, "lam": 2 * c, "alpha": 0.5},
    "TruncatedNormal": lambda c: {"mu": 1, "sigma": 2 * c, "lower": 0.5},
    "Truncated": lambda c: {"dist": pm.Cauchy.dist(1, 2 * c), "lower": 0, "upper": 3},
    "MvNormal": lambda c: {"mu": [1, 2, 3], "cov": c**2 * COVARIANCE},
    "MvStudentT": lambda c: {"nu": 4, "mu": [1, 2, 3], "scale": c**2 * COVARIANCE},
    "ZeroSumNormal": lambda c: {"sigma": 2 * c},
}


def log_ratios(model, width, **draws):
    return stretch.log_ratio_function(model, "x", draws.__getitem__)(width)


@pytest.mark.slow
@pytest.mark.parametrize("family", FAMILIES)
def test_each_family_is_stretched_about_its_location(family):
    kind, arguments = getattr(pm, family), FAMILIES[family]
    values = VALUES - VALUES.mean(axis=1, keepdims=True) * (family == "ZeroSumNormal")
    with pm.Model() as model:
        kind("x", **arguments(1.0), shape=3)
    truth = pm.logp(kind.dist(**arguments(4.0), shape=(2, 3)), values)
    truth -= pm.logp(kind.dist(**arguments(1.0), shape=(2, 3)), values)
    np.testing.assert_allclose(log_ratios(model, 4.0, x=values), value_of(truth), atol=1e-6)


def test_a_prior_is_stretched_given_its_parents():
    with pm.Model() as model:
        mean = pm.Deterministic("mean", pm.Normal("mu") + pm.Data("shift", [0.0, 1.0, 2.0]))
        pm.Normal("x", mean, pm.HalfNormal("tau"))
    mu, tau = np.array([1.0, -1.0]), np.array([0.5, 2.0])
    centre, sd = mu[:, None] + np.arange(3), tau[:, None]
    truth = stats.norm.logpdf(VALUES, centre, 3 * sd) - stats.norm.logpdf(VALUES, centre, sd)
    np.testing.assert_allclose(log_ratios(model, 3.0, x=VALUES, mu=mu, tau=tau), truth)


def test_a_variable_with_named_dimensions():
    dims = pytest.importorskip("pymc.dims")
    with pm.Model(coords={"a": range(3)}) as model:
        dims.Normal("x", 1, dims.HalfNormal("tau"), dims="a")
    truth = stats.norm.logpdf(VALUES, 1, 6) - stats.norm.logpdf(VALUES, 1, 2)
    np.testing.assert_allclose(log_ratios(model, 3.0, x=VALUES, tau=np.full(2, 2.0)), truth)


@pytest.mark.slow
@pytest.mark.parametrize(
    "declare",
    [
        lambda: moms.SpikeSlab("x", pm.Normal.dist(), shape=3),
        lambda: moms.SpikeSlab("x", pt.concatenate([pm.Normal.dist(shape=k) for k in (1, 2)])),
        lambda: moms.Subspaces(
            "x",
            {"-": -pm.HalfNormal.dist(), "0": 0, "+": pm.TruncatedNormal.dist(lower=0)},
            shape=3,
        ),
    ],
)
def test_slabs_are_stretched_and_point_masses_are_not(declare):
    with pm.Model() as model:
        declare()
    values = np.array([[-1.0, 0.0, 2.0]])
    truth = (values != 0) * (stats.norm.logpdf(values, 0, 3) - stats.norm.logpdf(values))
    np.testing.assert_allclose(log_ratios(model, 3.0, x=values), truth, atol=1e-6)


def test_an_order_about_one_location_keeps_its_probability():
    with pm.Model() as model:
        pm.HalfNormal("x", [1, 2, 3], transform=ordered)
    truth = stats.norm.logpdf(VALUES, 0, [2, 4, 6]) - stats.norm.logpdf(VALUES, 0, [1, 2, 3])
    np.testing.assert_allclose(log_ratios(model, 2.0, x=VALUES), truth, atol=1e-6)


@pytest.mark.parametrize(
    "declare, reason",
    [
        (lambda: pm.Uniform("x", 0, 5, shape=3), "it is Uniform"),
        (lambda: pm.Pareto("x", 2, 0.5, shape=3), "it is Pareto"),
        (lambda: pm.Poisson("x", 2, shape=3), "it is Poisson"),
        (lambda: pm.NormalMixture("x", [0.5, 0.5], [0, 1], 1, shape=3), "only a standard"),
        (lambda: pm.HalfFlat("x", shape=3), "improper"),
        (lambda: pm.Normal("x", [0, 1, 2], transform=ordered), "different locations"),
        (lambda: pm.Normal("x", 1, shape=3, transform=log), "'log' restricts"),
        (lambda: pm.Normal("x", shape=3, transform=Interval(0, 3)), "'interval' restricts"),
        (lambda: pm.TruncatedNormal("x", lower=0, shape=3, transform=ordered), "restricts"),
        (lambda: moms.SpikeSlab("x", pm.Uniform.dist(0, 5), shape=3), "it is Uniform"),
        (lambda: pm.Deterministic("x", 2 * pm.Normal("raw")), "Choose from 'raw'"),
    ],
)
def test_a_prior_whose_support_or_constant_would_change_is_refused(declare, reason):
    with pm.Model() as model:
        declare()
    with pytest.raises(ValueError, match=f"'x'.*{reason}"):
        log_ratios(model, 2.0, x=VALUES)
