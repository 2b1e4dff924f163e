"""Bridges, and the errors that they report."""

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy.signal import lfilter

from pymc_moms.evidence.bridge_sampling import bridge_estimate
from pymc_moms.evidence.estimates import DrawIndex, Estimate, log_mean
from pymc_moms.evidence.question import Question


def new_index(count):
    return DrawIndex(object(), np.arange(count))


def normal_chain(rng, mean, memory, count):
    noise = np.sqrt(1 - memory**2) * rng.normal(size=count + 200)
    return mean + lfilter([1], [1, -memory], noise)[200:], new_index(count)


def across(start, end, means):
    """Between unit Normals, of which the second has e^500 times the mass."""

    def log_ratio(x):
        return 500 + 0.5 * (x - means[0]) ** 2 - 0.5 * (x - means[1]) ** 2

    return bridge_estimate(log_ratio(start[0]), start[1], -log_ratio(end[0]), end[1])


@pytest.mark.parametrize("memory", [0.0, 0.8])
def test_a_sequence_of_bridges_reports_its_real_error(memory):
    """The two bridges share the middle chain, so their errors are correlated."""
    rng, found = np.random.default_rng(0), []
    for _ in range(200):
        a, b, c = (
            normal_chain(rng, *each) for each in zip((0, 1, 2), [memory] * 3, (600, 300, 900))
        )
        total = across(a, b, (0, 1))[0] + across(b, c, (1, 2))[0]
        found.append([total.value - 1000, total.error])
    real, reported = np.sqrt(np.mean(np.square(found), axis=0))
    assert 0.8 < real / reported < 1.2


def test_distant_sides_have_no_overlap():
    rng = np.random.default_rng(0)
    assert across(normal_chain(rng, 0, 0, 500), normal_chain(rng, 9, 0, 500), (0, 9))[1] < 1
    index = new_index(3)
    assert not bridge_estimate(np.full(3, -np.inf), index, np.zeros(3), index)[0].trusted


def test_shared_errors_cancel():
    share = log_mean(np.random.default_rng(0).random(100), new_index(100))
    assert (share - share).error == 0 and (share + share).error == pytest.approx(2 * share.error)


@settings(max_examples=40)
@given(st.lists(st.tuples(st.floats(-40, 40), st.booleans()), min_size=1, max_size=4))
def test_the_odds_of_an_event_against_the_rest(terms):
    def log_probability(event):
        return Estimate(-sum(np.logaddexp(0, (-1) ** v * terms[t][0]) for t, v in event.items()))

    event = {t: inside for t, (_, inside) in enumerate(terms)}
    log_p = log_probability(event).value
    found = Question(event).log_odds(lambda each: lambda: log_probability(each))().value
    assert found == pytest.approx(log_p - np.log(-np.expm1(log_p)), abs=1e-8)
