"""Each kind of selectable variable keeps the promises of `Variable`."""

import itertools

import numpy as np
import pymc as pm
import pytest
import xarray as xr

import pymc_moms as moms
from pymc_moms.fit.groups import make_fit
from pymc_moms.fit.kinds.subspace_choice import SubspaceChoice
from pymc_moms.fit.kinds.term_selection import TermSelection
from pymc_moms.fit.variables import in_choice_order, read_variables

SAMPLE = (2, 50)


@pytest.fixture(scope="module")
def fit():
    """`sign` has two elements and three subspaces; `b` has three elements in two terms."""
    with pm.Model(coords={"term": list("xyz")}) as model:
        moms.Subspaces("sign", {"zero": 0, "one": 1, "two": 2}, [0.2, 0.5, 0.3], shape=2)
        moms.SpikeSlab("b", pm.Normal.dist(), 0.4, dims="term", groups={"yz": ["y", "z"]})
    rng = np.random.default_rng(0)
    sign = rng.integers(3, size=(*SAMPLE, 2))
    b = (rng.random((*SAMPLE, 2)) < 0.6)[..., [0, 1, 1]] * rng.normal(size=(*SAMPLE, 3))
    dims = ("chain", "draw", "element")
    draws = {"sign": (dims, 1.0 * sign), "sign_subspace": (dims, sign)}
    posterior = xr.Dataset(draws | {"b": ((*dims[:2], "term"), b)}, {"term": list("xyz")})
    records = {each.name: (each.name + "_code", each.get_value()) for each in model.data_vars}
    return make_fit({"posterior": posterior, "constant_data": xr.Dataset(records)})


@pytest.fixture(params=["b", "sign"])
def variable(fit, request):
    return read_variables(fit, request.param)[0]


def test_selections_are_numbered_first(fit):
    assert [type(each) for each in read_variables(fit)] == [SubspaceChoice, TermSelection]
    assert [each.name for each in in_choice_order(read_variables(fit))] == ["b", "sign"]


def test_terms_and_estimands_agree(variable):
    count = len(variable.terms)
    assert variable.included.shape == (*SAMPLE, count) and variable.prior.shape == (count,)
    assert set(variable.term_of_estimand) == set(range(count))
    assert set(variable.choice_of_element) == set(range(count // variable.terms_per_choice))
    assert len(variable.choice_of_element) == len(variable.labels) == variable.values.shape[2]
    assert variable.record.needed_draws(variable.name) <= set(variable.posterior)
    assert variable.name in variable.describe_prior() and variable.legend
    found = variable.intervals(0.025)
    assert np.shape(found) == (4, len(variable.estimands))
    np.testing.assert_allclose(found.mean, variable.moments()[0])
    assert (found.lower <= found.mean).all() and (found.mean <= found.upper).all()


def test_the_prior_of_models_sums_to_the_prior_of_terms(variable):
    models = np.unique(variable.included.reshape(-1, len(variable.terms)), axis=0)
    probability = np.exp(variable.log_prior(models))
    assert probability.sum() == pytest.approx(1)
    np.testing.assert_allclose(probability @ models, variable.prior)

    outcomes = itertools.product(range(max(variable.terms_per_choice, 2)), repeat=2)
    decided = [variable.choices(dict(enumerate(model))) for model in models]
    assert {(each[0], each[1]) for each in decided} == set(outcomes)
