"""Slabs and likelihoods that no Gaussian follows. Each answer is the prior's, or a quadrature."""

import numpy as np
import pymc as pm
import pytest
from scipy import integrate, stats

import pymc_moms as moms
from tests.checks import assert_mean, run_step

pytestmark = pytest.mark.filterwarnings("ignore:.*(divergence|R-hat|effective)")


def whole_chain(model):
    options = {"chains": 2, "random_seed": 1, "progressbar": False, "bayes_factors": False}
    posterior = moms.sample(4000, model=model, **options).posterior
    return {name: each.values for name, each in posterior.items()}


def step_alone(model):
    return run_step(model, [moms.MoMS(model=model)], 4000, tune=500)


@pytest.mark.parametrize("driver", [whole_chain, step_alone])
def test_slabs_with_a_pole_or_two_modes(driver):
    with pm.Model() as model:
        moms.SpikeSlab("pole", pm.Gamma.dist(0.5, 1), 0.3, shape=2)
        moms.SpikeSlab("gap", pm.NormalMixture.dist([0.5, 0.5], [-3, 3], 0.3), shape=2)
        moms.SpikeSlab("uneven", pm.NormalMixture.dist([0.3, 0.7], [1, 6], 0.5), 1.0)
    draws = driver(model)
    assert_mean(draws["pole"] != 0, [0.3, 0.3])
    assert_mean(draws["pole"], [0.15, 0.15])
    assert_mean(np.concatenate([draws["gap"] > 0, draws["gap"] < 0], -1), [0.25] * 4)
    assert_mean(draws["uneven"] > 3.5, 0.7)


def test_a_likelihood_that_cannot_tell_the_sign():
    with pm.Model() as model:
        beta = moms.SpikeSlab("beta", pm.Normal.dist(0.1, 1), 1e-30)
        pm.Normal("y", beta**2, 0.25, observed=3.0)

    def density(beta):
        return stats.norm.pdf(beta, 0.1) * stats.norm.pdf(3, beta**2, 0.25) * 1e-30

    masses = [integrate.quad(density, *ends, epsabs=0)[0] for ends in ((-3, -1), (1, 3))]
    masses = np.array([*masses, stats.norm.pdf(3, 0, 0.25)])
    beta = whole_chain(model)["beta"]
    assert_mean(np.stack([beta < 0, beta > 0, beta == 0], -1), masses / masses.sum())


def test_a_slab_whose_end_is_unknown():
    with pm.Model() as model:
        end = pm.Uniform("end", 0.5, 5)
        moms.SpikeSlab("beta", pm.Uniform.dist(0, end), [1.0, 0.5])
    draws = whole_chain(model)
    assert_mean(draws["end"], 2.75)
    assert_mean(draws["beta"], [1.375, 0.6875])
