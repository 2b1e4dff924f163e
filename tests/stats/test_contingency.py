"""Contingency tables, against R, and against sums over every table."""

import itertools
import math

import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from hypothesis.extra.numpy import array_shapes, arrays
from scipy import stats
from scipy.special import binom

import pymc_moms as moms
from pymc_moms.evidence.everyday.margins import log_total_weight
from pymc_moms.stats import contingency
from tests.stats.reading import log_bf

TABLE = np.array([[12, 0, 7], [3, 9, 14], [5, 5, 1], [8, 2, 6]])
DESIGNS = [None, "total", "rows", "columns"]
quick = settings(max_examples=15, deadline=None, derandomize=True)


def tables(most, side):
    shapes = array_shapes(min_dims=2, max_dims=2, min_side=2, max_side=side)
    return arrays(int, shapes, elements=st.integers(0, most), fill=st.nothing()).filter(np.any)


def test_two_by_two_as_in_bayesfactor():
    expected = {None: 3.54118193, "total": 2.67218023, "columns": 1.81485574, "both": 1.15944643}
    for fixed, bf in expected.items():
        assert np.exp(log_bf(contingency([[50, 48], [21, 41]], fixed=fixed))) == pytest.approx(bf)


@pytest.mark.parametrize(
    ("a", "expected"),
    [
        (1, [10.0475680218, 8.1096526956, 6.7326869303, 6.9230047238, 6.3874178948]),
        (2.5, [6.0426717192, 5.4962505068, 5.3464516790, 5.3797714769, 4.9642684733]),
    ],
)
def test_a_larger_table_as_in_bayesfactor(a, expected):
    fits = [contingency(TABLE, fixed=fixed, concentration=a) for fixed in DESIGNS]
    fits.append(contingency(TABLE[:2, :2], fixed="both", concentration=a))
    assert list(map(log_bf, fits)) == pytest.approx(expected)


@quick
@given(tables(3, 3), st.sampled_from([1, 1.5, 40]))
def test_fixed_margins_against_every_table(table, a):
    rows, columns = table.sum(axis=1), table.sum(axis=0)
    lines = [
        [line for line in np.ndindex(*columns + 1) if sum(line) == total] for total in rows[:-1]
    ]
    every = np.array([[*top, columns - np.sum(top, axis=0)] for top in itertools.product(*lines)])
    every = every[(every >= 0).all(axis=(1, 2))].reshape(-1, table.size)
    own = (every == table.ravel()).all(axis=1)
    alternative = stats.dirichlet_multinomial.pmf(every, np.full(table.size, a), table.sum())
    null = stats.multinomial.pmf(every, table.sum(), np.full(table.size, 1 / table.size))
    expected = alternative[own][0] / alternative.sum() * null.sum() / null[own][0]
    found = log_bf(contingency(table, fixed="both", concentration=a))
    assert found == pytest.approx(np.log(expected), abs=1e-8)


def test_lopsided_margins_lose_no_digits():
    # With one row far the largest, the others are free to be shared among the columns.
    rows, columns = np.array([60, 90, 10**7 - 150]), np.full(40, 250_000)
    expected = math.log(math.comb(60 + 39, 39) * math.comb(90 + 39, 39))
    assert log_total_weight(rows, columns, 1) == pytest.approx(expected, abs=1e-6)

    columns, a, so_far = np.arange(1, 60, 2), 7.5, np.ones(1)
    for total in columns:  # A direct convolution, in which nothing cancels.
        weights = binom(np.arange(total + 1) + a - 1, a - 1)
        so_far = np.convolve(so_far, weights * weights[::-1])
    for first in (1, 40, 450):
        found = log_total_weight(np.array([first, columns.sum() - first]), columns, a)
        assert found == pytest.approx(np.log(so_far[first]), abs=1e-8)


def test_a_total_of_ten_million():
    table = np.array([[2_501_000, 2_499_000], [2_499_000, 2_501_000]])
    null = stats.hypergeom.logpmf(table[0, 0], 10**7, 5 * 10**6, 5 * 10**6)
    expected = -np.log(5 * 10**6 + 1) - null  # Under the alternative, all tables are as likely.
    assert log_bf(contingency(table, fixed="both")) == pytest.approx(expected, abs=1e-6)
    # By Savage and Dickey: the difference of two uniform proportions has the density 1 at 0.
    expected = -stats.norm.logpdf(0, 2000 / 5e6, np.sqrt(0.5 / 5e6))
    assert log_bf(contingency(table, fixed="rows")) == pytest.approx(expected, abs=1e-5)
    with pytest.raises(ValueError, match='fixed="both".*too many tables'):
        contingency(np.full((3, 3), 10**6), fixed="both")


@quick
@given(tables(10**6, 5), st.sampled_from(DESIGNS))
def test_the_order_of_rows_and_columns_does_not_matter(table, fixed):
    swapped = {"rows": "columns", "columns": "rows"}.get(fixed, fixed)
    other = contingency(np.roll(table, 1, axis=0).T, fixed=swapped)
    assert log_bf(other) == pytest.approx(log_bf(contingency(table, fixed=fixed)), abs=1e-6)


def test_the_log_odds_ratio_against_beta_draws():
    p, q = np.random.default_rng(1).beta([13, 4], [1, 10], (200_000, 2)).T
    draws = np.log(p / (1 - p) * (1 - q) / q)
    found = moms.estimates(contingency(TABLE[:2, :2]), prob=0.8).iloc[0].filter(like="_if_in")
    expected = [draws.mean(), draws.std(), *np.quantile(draws, [0.1, 0.9])]
    np.testing.assert_allclose(found, expected, atol=4 * 2.2 * draws.std() / np.sqrt(40_000))


@pytest.mark.parametrize("fixed", DESIGNS)
def test_cramers_v_of_a_large_sample_is_the_observed_one(fixed):
    row = moms.estimates(contingency(TABLE * 10**4, fixed=fixed)).loc["cramers_v"]
    expected = stats.contingency.association(TABLE)
    assert row["mean_if_in"] == pytest.approx(expected, abs=0.1 * row["sd_if_in"])


def test_a_crosstab():
    rows, columns = np.repeat(list(np.ndindex(TABLE.shape)), TABLE.ravel(), axis=0).T
    both = pd.Series(rows, name="site").map("ABCD".__getitem__), pd.Series(columns, name="grade")
    fit = contingency(pd.crosstab(*both))
    assert log_bf(fit) == pytest.approx(8.1096526956)
    assert "table of site by grade" in moms.report(fit, "html")
    with pytest.raises(ValueError, match="last row of `table`, 'All', holds the totals"):
        contingency(pd.crosstab(*both, margins=True))
