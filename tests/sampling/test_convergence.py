"""Warnings after sampling: none for a healthy fit, and named ones for another."""

import numpy as np
import pymc as pm
import pytest
from pymc.sampling import mcmc

import pymc_moms as moms
from pymc_moms.fit.groups import get_group, set_group
from pymc_moms.results.diagnostics import check_health
from tests.fits import fit_of, markov

pytestmark = pytest.mark.filterwarnings("error")


def with_sigma(values, sigma):
    fit = fit_of(values)
    set_group(
        fit, "posterior", get_group(fit, "posterior").assign(sigma=(("chain", "draw"), sigma))
    )
    return fit


def pymc_messages(fit, selectable=True):
    with pm.Model() as model:
        pm.Normal("sigma")
        if selectable:
            moms.SpikeSlab("beta", pm.Normal.dist(), shape=4)
    return [each.message for each in mcmc.run_convergence_checks(fit, model)]


def test_constant_indicators_are_healthy():
    values = markov([1, 0, 0.5, 1e-4], [0, 1, 0.5, 0.1])
    fit = with_sigma(values, np.random.default_rng(0).normal(size=(4, 1000)))
    check_health(fit, ["sigma"])
    assert pymc_messages(fit) == []


def test_trouble_is_named_with_its_cure():
    values = markov([1, 1, 0.5, 0.5], [0, 0, 0.5, 0.5])
    values[0, :, 2] = 0
    values[1, :, 1] += 0.15
    fit = with_sigma(values, np.random.default_rng(0).normal(size=(4, 1000)).cumsum(axis=1))
    with pytest.warns(UserWarning) as caught:
        check_health(fit, ["sigma"])
    messages = [str(each.message) for each in caught]
    assert messages == pymc_messages(fit)
    assert "disagree about 't2'. Run longer" in messages[0]
    assert "'t1', 't2', 'sigma' mix too slowly" in messages[1]
    assert "rhat statistic" in pymc_messages(fit, selectable=False)[0]
