"""The running account of a model, and the prior ratios of changes, against `ModelSpace`."""

import numba
import numpy as np
import pymc as pm
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import pymc_moms as moms
from pymc_moms.mcmc.state import selection as model
from pymc_moms.priors.selectable import prior_of
from tests import oracles

pytestmark = pytest.mark.filterwarnings("ignore:.*can never be in a model")


@numba.njit
def survey(selection, values, count):
    """Go to the model of these values. Returns what is computed for the change and each term."""
    model.match(selection, values)
    odds = [model.conditional_log_odds(selection, term) for term in selection.terms]
    changed = selection.changed[: model.list_changed(selection, count)]
    return model.log_prior_ratio(selection, count), odds, changed


def space_of(term, prior):
    with pm.Model():
        arguments = oracles.as_arguments(term, prior)
        beta = moms.SpikeSlab("beta", pm.Normal.dist(), shape=len(term), **arguments)
    return prior_of(beta).space


@settings(max_examples=25)
@given(st.lists(oracles.spaces(5), min_size=1, max_size=2), st.integers(0, 2**32))
def test_prior_ratios_are_those_of_the_model_spaces(drawn, seed):
    spaces, rng = [space_of(*each) for each in drawn], np.random.default_rng(seed)
    selection, term = model.new_selection(spaces), model.number_terms(spaces)
    edges = np.cumsum([len(space.names) for space in spaces])

    def log_weight(included, flipped=()):
        included = included ^ np.isin(selection.terms, flipped)
        return sum(s.log_weight(part) for s, part in zip(spaces, np.split(included, edges)))

    for _ in range(10):
        included = np.concatenate([space.draw(rng) for space in spaces])
        flipped = rng.permutation(edges[-1])[: rng.integers(1, 4)]
        selection.change[: len(flipped)] = flipped
        log_ratio, odds, changed = survey(selection, 1.0 * included[term], len(flipped))

        np.testing.assert_array_equal(selection.included, included)
        assert selection.tally[:, 0].tolist() == [p.sum() for p in np.split(included, edges)[:-1]]
        assert sorted(changed) == np.flatnonzero(np.isin(term, flipped)).tolist()
        assert (np.diff(1 * included[term[changed]]) <= 0).all()  # Deletions come first.
        truth = log_weight(included, flipped) - log_weight(included)
        assert np.nan_to_num(log_ratio, nan=-np.inf, neginf=-np.inf) == pytest.approx(truth)
        gains = [log_weight(included, [t]) - log_weight(included) for t in selection.terms]
        np.testing.assert_allclose(odds, np.where(included, -1, 1) * gains, atol=1e-12)


def test_a_locked_term_cannot_be_flipped():
    with pm.Model():
        space = prior_of(moms.SpikeSlab("beta", pm.Normal.dist(), 0.2, shape=2)).space
    selection = model.new_selection([space])
    assert survey(selection, np.zeros(2), 1)[0] == pytest.approx(np.log(0.2 / 0.8))
    selection.locked[0] = True
    assert survey(selection, np.zeros(2), 1)[0] == -np.inf


@given(st.lists(st.lists(st.integers(0, 99), max_size=4), max_size=5))
def test_packed_lists_are_read_back(lists):
    packed = model.pack(lists)
    assert [packed[model.listed.py_func(packed, k)].tolist() for k in range(len(lists))] == lists
