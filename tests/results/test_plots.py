import matplotlib.pyplot as plt
import numpy as np
import pytest

import pymc_moms as moms
from tests.fits import fit_of, markov

GENERAL = [
    "plot_inclusion",
    "plot_coefficients",
    "plot_top_models",
    "plot_model_size",
    "plot_running_inclusion",
    "plot_sensitivity",
]
LONG = "cost in $ of the first $\\bad{ visit, a name far too long for any axis"


@pytest.fixture(autouse=True)
def close_figures():
    yield
    plt.close("all")


def awkward(count):
    chances = np.r_[0.9, 0.5, np.full(count - 2, 1 / count)]
    values = markov(chances, 1 - chances, chains=2, draws=400)
    return fit_of(
        values, coords={"term": [f"{LONG} {j}" for j in range(count)]}, inclusion=1 / count
    )


@pytest.fixture(scope="module", params=[3, 5000, "exact"])
def fit(request, exact):
    return exact if request.param == "exact" else awkward(request.param)


@pytest.mark.parametrize("name", GENERAL)
@pytest.mark.filterwarnings("ignore:The weights")
def test_plots_take_an_axis_and_keep_their_labels_apart(name, fit):
    mine = plt.subplots()[1]
    assert getattr(moms, name)(fit, ax=mine) is mine and mine.has_data()
    ax = getattr(moms, name)(fit)
    ax.figure.canvas.draw()
    boxes = [label.get_window_extent() for label in ax.get_yticklabels() if label.get_text()]
    assert len(boxes) <= 40 and not any(a.overlaps(b) for a, b in zip(boxes, boxes[1:]))
    assert ax.get_position().width > 0.4


def test_bars_show_the_summary(sampled):
    ax, table = moms.plot_inclusion(sampled), moms.summary(sampled)
    np.testing.assert_allclose([bar.get_width() for bar in ax.patches], table["pip"])
    assert [label.get_text() for label in ax.get_yticklabels()] == list(table.index)


def test_loading_figures():
    inclusion, chances = (
        np.array([[1, 0], [0.5, 1], [0.5, 0.5], [0.5, 0.5]]),
        np.array([1, 0, 0.1, 1, 0.9, 0.2, 0.1, 0.8]),
    )
    coords = {"item": ["a", "b", "c", LONG], "factor": ["F1", "$F2"]}
    fit, full = (
        fit_of(
            markov(p, 1 - p).reshape(4, -1, 4, 2),
            coords=coords,
            name="loadings",
            inclusion=inclusion,
        )
        for p in (chances, np.ceil(chances))
    )
    for ax in (
        moms.plot_shrinkage(fit, full),
        moms.plot_shrinkage(fit, full, norm=True),
        moms.plot_median_loadings(fit),
    ):
        ax.figure.canvas.draw()
        assert len(ax.get_yticklabels()) == 4
    assert sum(len(line.get_xdata()) > 0 for line in moms.plot_factor_structure(fit).lines) == 4
