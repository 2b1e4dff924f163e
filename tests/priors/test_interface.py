"""Every kind of selectable prior keeps the promises of `Prior`."""

import numpy as np
import pymc as pm
import pytensor.tensor as pt
import pytest

import pymc_moms as moms
from pymc_moms.priors.graphs import value_of
from pymc_moms.priors.selectable import prior_of

X = np.random.default_rng(0).normal(size=(20, 3))
KINDS = {
    "SpikeSlab": lambda: moms.SpikeSlab("b", pm.Normal.dist(), 0.3, shape=3, max_size=2),
    "GPrior": lambda: moms.GPrior("b", X, 1.5, 20.0, 0.3),
    "Subspaces": lambda: moms.Subspaces("b", {"one": 1.0, "any": pm.Normal.dist()}, shape=3),
}


@pytest.fixture(params=KINDS)
def declared(request):
    with pm.Model():
        variable = KINDS[request.param]()
    return prior_of(variable), variable.owner.inputs[1:]


def test_a_prior_has_either_a_model_space_or_a_partition(declared):
    prior, _ = declared
    assert (prior.space is None) != (prior.partition is None)


def test_it_starts_on_an_atom_and_its_slabs_draw_off_them(declared):
    prior, parameters = declared
    assert not prior.off_atoms(value_of(prior.start(*parameters))).any()
    (draw,) = prior.draw_slabs(*parameters)
    assert prior.off_atoms(value_of(draw)).tolist() == [True] * 3


def test_the_parts_add_up_to_the_log_density(declared):
    prior, parameters = declared
    value = pt.as_tensor(np.array([0.4, prior.atoms[0], -0.7]))
    parts = prior.parts(value, *parameters)
    total = value_of((parts.slabs + prior.log_model_prior(value, *parameters)).sum())
    if parts.joint is not None:
        included = value_of(parts.columns)[[0, 2]]
        total += value_of(parts.joint).sum() + 0.5 * np.linalg.slogdet(included @ included.T)[1]
    np.testing.assert_allclose(total, value_of(prior.logp(value, *parameters)).sum())
