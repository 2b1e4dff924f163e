"""Any continuous distribution of PyMC's serves as a slab."""

import numpy as np
import pymc as pm
import pytest
from scipy import integrate, stats

import pymc_moms as moms
from pymc_moms.priors.graphs import interpret
from tests.checks import assert_mean, run_step

GRID = np.linspace(-1, 3, 9)
PARAMETERS = {
    "AsymmetricLaplace": {"kappa": 2, "mu": 0, "b": 1},
    "Beta": {"alpha": 2, "beta": 3},
    "Cauchy": {"alpha": 0, "beta": 1},
    "ChiSquared": {"nu": 3},
    "ExGaussian": {"mu": 0, "sigma": 1, "nu": 1},
    "Exponential": {"lam": 2},
    "Gamma": {"alpha": 0.5, "beta": 1},
    "Gumbel": {"mu": 0, "beta": 1},
    "HalfCauchy": {"beta": 1},
    "HalfNormal": {"sigma": 1},
    "HalfStudentT": {"nu": 3, "sigma": 1},
    "Interpolated": {"x_points": GRID, "pdf_points": 4 - GRID},
    "InverseGamma": {"alpha": 0.5, "beta": 1},
    "Kumaraswamy": {"a": 2, "b": 3},
    "Laplace": {"mu": 0, "b": 1},
    "Logistic": {"mu": 0, "s": 1},
    "LogitNormal": {"mu": 0, "sigma": 1},
    "LogNormal": {"mu": 0, "sigma": 1},
    "Moyal": {"mu": 0, "sigma": 1},
    "NormalMixture": {"w": [0.5, 0.5], "mu": [-1, 1], "sigma": 0.5},
    "Pareto": {"alpha": 1, "m": 0.1},
    "Rice": {"nu": 1, "sigma": 1},
    "SkewNormal": {"alpha": 3},
    "SkewStudentT": {"a": 2, "b": 3},
    "StudentT": {"nu": 1},
    "Triangular": {"lower": -1, "c": 0, "upper": 2},
    "TruncatedNormal": {"mu": 0, "sigma": 1, "lower": 0},
    "Uniform": {"lower": -1, "upper": 1},
    "VonMises": {"mu": 0, "kappa": 1},
    "Wald": {"mu": 1, "lam": 1},
    "Weibull": {"alpha": 2, "beta": 1},
}


@pytest.mark.parametrize("family", PARAMETERS)
def test_density_draws_and_start(family):
    def slab():
        return getattr(pm, family).dist(**PARAMETERS[family])

    with pm.Model() as model:
        beta = moms.SpikeSlab("beta", slab(), [[0.5, 0.5], [1, 1]])
    density = interpret(model.value_vars, model.logp())
    each = interpret([], [pm.logp(slab(), value) for value in (0.3, 0.4, 0.6)])()
    assert density([[0, 0.3], [0.4, 0.6]]) == pytest.approx(2 * np.log(0.5) + sum(each))
    for point in interpret([], [beta, pm.distributions.distribution.support_point(beta)])():
        assert point[1].all() and np.isfinite(density(point))


def test_an_earlier_posterior_as_the_slab():
    with pm.Model() as model, pytest.warns(UserWarning, match="numba cannot compile"):
        beta = moms.SpikeSlab("beta", pm.Interpolated.dist(GRID, 4 - GRID), shape=2)
        pm.Normal("y", beta, observed=(observed := np.array([0.2, 1.8])))
        step = moms.MoMS([beta])
    slab = np.array(
        [
            integrate.quad(lambda b, y: (4 - b) / 12 * stats.norm.pdf(y - b), -1, 3, (y,))[0]
            for y in observed
        ]
    )
    draws = run_step(model, [step], 1500, tune=100)["beta"]
    assert_mean(draws != 0, slab / (slab + stats.norm.pdf(observed)))
