"""Reweighting a Normal posterior to a standard Normal prior of another width."""

import numpy as np
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy import stats
from scipy.signal import lfilter
from scipy.special import logsumexp

from pymc_moms.evidence.reweighting import log_mean_ratio
from tests.checks import assert_within


def reweighted(mean, sd, width, seed=0, elements=1, correlation=0.0, share=1.0):
    """The estimate and the truth. A `share` of the draws lies off a point mass."""
    rng, change = np.random.default_rng(seed), width**-2 - 1
    noise = rng.normal(size=(elements, 4000))
    draws = mean + sd * lfilter([np.sqrt(1 - correlation**2)], [1, -correlation], noise)
    log_ratios = (stats.norm.logpdf(draws, 0, width) - stats.norm.logpdf(draws)).sum(axis=0)
    spread = 1 + change * sd**2
    each = -np.log(width) - 0.5 * (np.log(spread) + change * mean**2 / spread)
    found = log_mean_ratio(log_ratios * (rng.random(4000) < share), width > 1)
    return found, logsumexp([0, elements * each], b=[1 - share, share])


@given(st.floats(-3, 3), st.floats(0.05, 1), st.floats(-2, 2), st.integers(1, 20))
@settings(max_examples=100)
def test_a_number_is_right_or_withheld(mean, sd, log_width, elements):
    found, truth = reweighted(mean, sd, float(np.exp(log_width)), elements=elements)
    if found.trusted:
        assert_within(found.value, truth, found.error)


def test_the_error_allows_for_autocorrelation():
    runs = [reweighted(1, 0.3, 0.5, seed, correlation=0.9) for seed in range(100)]
    assert 0.7 < np.std([(found.value - truth) / found.error for found, truth in runs]) < 1.4


def test_uneven_or_heavy_tailed_weights_give_no_number():
    assert reweighted(1, 0.3, 10)[0].trusted
    assert not reweighted(1, 0.3, 0.1)[0].trusted
    assert not reweighted(0, 1, 2)[0].trusted
    assert not reweighted(0, 1, 4, share=0.1)[0].trusted
    assert not reweighted(0.7, 0.7, 2, elements=50)[0].trusted
