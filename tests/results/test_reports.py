"""What is printed for a person to read."""

import re
import xml.etree.ElementTree as ET

import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import pymc_moms as moms
from pymc_moms.evidence import store
from pymc_moms.results.tables.display import format_bayes_factors
from tests.checks import round_trip
from tests.fits import fit_of, markov

AWKWARD = ["a_b & 5% $x$", "<b>|*1e+05*", "\\input{x}#^~", "very long " * 9]


@pytest.fixture(scope="module")
def awkward():
    values = markov([1, 1, 0.3, 0], [0, 0, 0.3, 1]) * [1e-9, 1e9, 1, 1]
    fit = fit_of(values, coords={"term": AWKWARD})
    nan = np.nan
    store.write_terms(fit, "beta", np.r_[2500.123, nan, nan, -40], np.r_[0.2, np.inf, nan, 0.02])
    return fit


def test_supplied_evidence_is_used_and_saved(awkward, tmp_path):
    table = moms.summary(round_trip(awkward, tmp_path))
    assert list(table.columns[-3:]) == ["note", "log_bf", "log_bf_mcse"]
    assert table["log_bf"].iloc[[0, 3]].tolist() == [2500.123, -40]
    assert table["pip"].iloc[3] == pytest.approx(np.exp(-40), rel=1e-9, abs=0)
    assert table["note"].iloc[1].endswith("lower bound; no better estimate could be trusted")


def test_the_summary_reads_at_a_glance(awkward, exact, sampled):
    many = fit_of(markov([0.5] * 70, [0.5] * 70))
    for fit in (awkward, exact, sampled, many):
        table = moms.summary(fit)
        assert max(map(len, str(table).splitlines())) <= 100
        assert not re.search(r"\b(inf|nan)\b", str(table), re.IGNORECASE)
        assert type(table[["pip"]]) is pd.DataFrame
    assert "The 20 most probable of 70 rows" in str(table)
    text = str(moms.summary(awkward))
    assert (
        " 2500.1 " in text
        and " 6e+1085 " in text
        and "<b>" not in moms.summary(awkward)._repr_html_()
    )
    assert re.search(r"BMI +0.50 +1.000 +9.75e\+11 +5.70 +0.71 +27.61", str(moms.summary(exact)))


@settings(max_examples=60)
@given(st.lists(st.tuples(st.floats(-600, 600) | st.floats(-6, 9), st.floats(0, 0.5)), min_size=1))
def test_a_column_of_bayes_factors(rows):
    log_bf, error = np.transpose(rows)
    cells = format_bayes_factors(log_bf, error)
    assert len({"e" in cell for cell in cells}) == 1
    rounding = np.abs(np.log(np.array(cells, float)) - log_bf)
    assert (rounding <= np.maximum(6 * error, 0.006)).all()


def test_the_report_states_the_priors_and_the_sampler(exact, sampled):
    text = " ".join(moms.report(sampled).split())
    assert re.search(r"BMI 0.50 1.000 \S+e\+1[12] 27.\d+ ± 0.0\d 5.\d\d \[4.\d\d, 7.\d\d\]", text)
    for words in (
        "Zellner-Siow prior with scale 1",
        "probability 0.5",
        "4 chains of 2,000",
        "R-hat",
    ):
        assert words in text
    assert "All 1,024 models" in " ".join(moms.report(exact).split())
    with pytest.raises(ValueError, match="`format` must be one of"):
        moms.report(exact, "word")


def test_labels_stay_text(awkward):
    page = ET.fromstring(f"<div>{moms.report(awkward, 'html')}</div>")
    assert [row[0].text for row in page.iterfind("table/tbody/tr")] == AWKWARD
    markdown, latex = moms.report(awkward, "markdown"), moms.report(awkward, "latex")
    assert {len(re.findall(r"(?<!\\)\|", line)) for line in markdown.splitlines()[:6]} == {8}
    assert r"&lt;b&gt;\|\*1e+05\*" in markdown
    assert r"a\_b \& 5\% \$x\$" in latex and r"\input" not in latex
    assert r"6$\times 10^{1085}$" in latex and latex.isascii()


def test_a_group_has_a_row_for_each_coefficient():
    values = markov([0.5, 0.5], [0.5, 0.5])[..., [0, 0, 1]]
    lines = moms.report(fit_of(values, groups=["g", "g", "x"])).splitlines()[2:6]
    assert [(line.split()[0], "[" in line) for line in lines] == [
        ("g", False),
        ("t0", True),
        ("t1", True),
        ("x", True),
    ]


def test_plot_evidence(awkward):
    ax = moms.plot_evidence(awkward)
    ax.figure.canvas.draw()
    assert ax.get_xlim()[0] < -40 and ax.get_xlim()[1] > 2500
    assert {each.get_text() for each in ax.get_legend().get_texts()} == {"± 2 MCSE", "At least"}
