"""The report and the figure of a comparison."""

import io

import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
import pytest

import pymc_moms as moms
from tests.fits import fit_with


def comparison(*log_mls, prior=None, **details):
    fits = {name: fit_with(each, 0.02, **details) for name, each in zip("abcd", log_mls)}
    return moms.compare(fits, prior)


def words(table, *arguments):
    return " ".join(moms.report(table, *arguments).split())


@pytest.mark.parametrize(
    ("log_bf", "prior", "phrase"),
    [
        (0.01, None, "no evidence for either"),
        (np.log(2), None, "factor was 2.00 (log 0.69 ± 0.03), which is weak evidence for a."),
        (np.log(5), None, "moderate evidence for a."),
        (-np.log(20), [99, 1], "strong evidence for b."),
        (1000, None, "above 0.99. Against the next, b, its log Bayes factor was 1000.00 ± 0.03"),
    ],
)
def test_the_wording_of_evidence(log_bf, prior, phrase):
    text = words(comparison(log_bf, 0, prior=prior))
    assert phrase in text and ("equal prior" in text) == (prior is None)


def test_the_report_states_assumptions_and_does_without_them():
    table = comparison(0, -1, -3, improper={"mu": "flat"}, potentials={"p": "likelihood"})
    for phrase in ("3 models of the same 3 observations", "bridge", "mu (flat)", "likelihood: p."):
        assert phrase in words(table)
    assert "b 0.333 0.259 0.37 -1.00 ± 0.03 -1.00 ± 0.02" in words(table)
    loaded = pd.read_csv(io.StringIO(table.to_csv()), index_col=0)
    assert words(loaded[::-1]).split("The comp")[0] == words(table).split("The comp")[0]
    assert "2 of the models" in words(table[1:]) and "(log 2.00 ± 0.03)" in words(table[1:])
    assert r"a\_b" in words(table.rename({"a": "a_b"}), "latex")
    with pytest.raises(ValueError, match="lacks the columns 'log_ml'"):
        moms.report(table.drop(columns="log_ml"))


def test_the_figure_shows_the_table():
    table = comparison(-1000, 0, -np.log(3)).rename({"b": "$b_$"})
    ax = plt.subplots()[1]
    assert moms.plot_comparison(table, ax) is ax
    ax.figure.canvas.draw()
    assert [each.get_text() for each in ax.get_yticklabels()] == ["$b_$", "c", "a"]
    np.testing.assert_allclose(
        ax.containers[0][0].get_xdata().astype(float), [0, -np.log(3), -1000]
    )
    assert {"0.750", "0.250", "<0.001"} <= {each.get_text() for each in ax.texts}
    assert ax.get_xlim()[0] < -1000
    with pytest.raises(TypeError, match="`compare` returned"):
        moms.plot_comparison({"a": fit_with(0)})
    plt.close("all")
