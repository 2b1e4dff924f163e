"""A network's tables and figures, from draws that are made by hand."""

import itertools

import matplotlib.pyplot as plt
import networkx as nx
import numpy as np
import pandas as pd
import pytest
import xarray as xr

import pymc_moms as moms
from pymc_moms.fit.groups import make_fit
from pymc_moms.fit.record import encode
from tests import checks
from tests.fits import fit_of

pytestmark = pytest.mark.filterwarnings("ignore:Too few changes")


def network_fit(names, pips, means, seed=0, draws=200, kind="ordinal", **options):
    rng, shape = np.random.default_rng(seed), (2, draws, len(pips))
    values = (rng.random(shape) < pips) * rng.normal(means, 0.02, shape)
    pairs = [f"{a} -- {b}" for a, b in itertools.combinations(names, 2)]
    fit = fit_of(values, coords={"pair": pairs}, name="edge", **options)
    posterior, constants = (xr.Dataset(g.data_vars) for g in (fit.posterior, fit.constant_data))
    posterior["partial_correlation"] = posterior["edge"] / 2
    constants["network_record"] = "letter", encode({"kind": kind, "nodes": list(names)})
    return make_fit({"posterior": posterior, "constant_data": constants})


def clustered(names, seed=0):
    """Groups of five nodes, with a few weak edges between them."""
    rng, (first, second) = np.random.default_rng(1), np.triu_indices(len(names), 1)
    within = first // 5 == second // 5
    pips = np.where(within, 1.0, rng.choice([0.02, 0.5, 1.0], len(first), p=[0.9, 0.06, 0.04]))
    means = rng.uniform(0.1, 0.4, len(first)) * np.where(within, 1, -0.4)
    return network_fit(names, pips, means, seed, draws=100)


SMALL = list("dcba"), np.array([1, 0.6, 0.01, 1, 0.3, 0]), np.array([0.5, -0.2, 0.1, -0.4, 0.1, 1])


@pytest.fixture(scope="module")
def fit():
    return network_fit(*SMALL, never=[5])


@pytest.fixture(autouse=True)
def close_figures():
    yield
    plt.close("all")


@pytest.mark.parametrize("what", ["pip", "log_bf", "bf", "mean", "sd"])
def test_adjacency_is_the_summary_by_node(fit, what):
    table, summary = moms.adjacency(fit, what), moms.summary(fit)
    assert list(table.index) == list(table.columns) == list("dcba") and table.equals(table.T)
    for a, b in itertools.combinations("dcba", 2):
        np.testing.assert_equal(table.loc[b, a], summary.loc[f"{a} -- {b}", what])


def test_a_gaussian_weight_is_the_partial_correlation(fit):
    assert np.allclose(moms.adjacency(fit, "weight"), moms.adjacency(fit, "mean"))
    other = network_fit(*SMALL, kind="gaussian")
    assert np.allclose(2 * moms.adjacency(other, "weight"), moms.adjacency(other, "mean"))


def test_a_saved_fit_gives_the_same(fit, tmp_path):
    saved = checks.round_trip(fit, tmp_path)
    pd.testing.assert_frame_equal(moms.adjacency(saved), moms.adjacency(fit))
    pd.testing.assert_frame_equal(moms.centrality(saved), moms.centrality(fit))


def test_the_graph_for_networkx(fit):
    graph = moms.to_networkx(fit)
    assert list(graph) == list("dcba") and list(graph.edges) == [("d", "c"), ("d", "b"), ("c", "b")]
    assert graph["b"]["c"]["weight"] == pytest.approx(-0.4, abs=0.01)
    classes = nx.get_edge_attributes(moms.to_networkx(fit, min_pip=0), "evidence")
    assert [each[0] for each in classes.values()] == list("puapua")


@pytest.mark.parametrize(
    "measure", ["strength", "expected_influence", "degree", "closeness", "betweenness"]
)
def test_centrality_is_networkx_s_in_each_draw(measure):
    rng, names = np.random.default_rng(0), list("abcdefg")
    fit = network_fit(names, np.full(21, 0.3), rng.normal(size=21), draws=15)
    rows = []
    for draw in fit.posterior["edge"].values.reshape(30, 21):
        graph = nx.empty_graph(names)
        for pair, w in zip(itertools.combinations(names, 2), draw):
            graph.add_edges_from([pair] if w else [], w=w, size=abs(w), far=1 / abs(w or 1))
        found = {
            "strength": graph.degree(weight="size"),
            "expected_influence": graph.degree(weight="w"),
            "degree": graph.degree,
            "closeness": {
                k: v / 6 for k, v in nx.harmonic_centrality(graph, distance="far").items()
            },
            "betweenness": nx.betweenness_centrality(graph, weight="far", normalized=False),
        }[measure]
        rows.append([found[name] for name in names])
    table = moms.centrality(fit, measure, prob=0.8)
    assert np.allclose(table["mean"], np.mean(rows, axis=0))
    assert np.allclose(table[["lower", "upper"]].T, np.quantile(rows, [0.1, 0.9], axis=0))
    assert table["p_highest"].sum() == pytest.approx(1)
    assert set(np.argmax(rows, axis=1)) <= set(np.flatnonzero(table["p_highest"]))


def test_the_evidence_has_three_classes(fit):
    ax = moms.plot_network(fit, "evidence")
    drawn = {each.get_gid(): len(each.get_paths()) for each in ax.collections if each.get_gid()}
    assert drawn == {"present": 2, "undecided": 2, "absent": 2}
    assert len(moms.plot_network(fit, show="present").collections[0].get_paths()) == 2


def test_the_layout_repeats_and_another_run_moves_most_nodes_little():
    names = [f"q{j}" for j in range(20)]
    graphs = [moms.to_networkx(clustered(names, seed)) for seed in (0, 0, 1)]
    one, same, other = (np.array([graph.nodes[name]["pos"] for name in names]) for graph in graphs)
    assert (one == same).all() and np.median(np.abs(one - other)) < 0.05
    ax = moms.plot_network(clustered(names), "evidence")
    assert np.allclose([text.get_position() for text in ax.texts], one)


@pytest.mark.parametrize(
    "names, inches",
    [
        (["a", "b"], None),
        ([f"v{j}" for j in range(60)], None),
        ([f"How often do you feel $tired$ in the morning? {j}" for j in range(15)], None),
        ([f"symptom_{j}" for j in range(25)], 3),
    ],
)
def test_labels_do_not_collide(names, inches):
    ax = inches and plt.subplots(figsize=(inches, inches))[1]
    ax = moms.plot_network(clustered(names), groups={"first": names[:2]}, ax=ax)
    ax.figure.draw_without_rendering()
    boxes = [text.get_window_extent() for text in ax.texts]
    assert ["".join(t.get_text().split()) for t in ax.texts] == [n.replace(" ", "") for n in names]
    assert not any(a.overlaps(b) for a, b in itertools.combinations(boxes, 2))
    assert inches or min(text.get_fontsize() for text in ax.texts) > 7


def test_a_network_without_edges_is_drawn():
    ax = moms.plot_network(network_fit(list("abcde"), np.zeros(10), np.ones(10)))
    assert len(ax.texts) == 5


@pytest.mark.parametrize(
    "call, message",
    [
        (lambda fit: moms.adjacency(fit_of(np.ones((1, 9, 3)))), "not of a network"),
        (lambda fit: moms.adjacency(fit, "odds"), "`what`"),
        (lambda fit: moms.centrality(fit, "fame"), "`measure`"),
        (lambda fit: moms.to_networkx(fit, min_pip=50), "`min_pip`"),
        (lambda fit: moms.plot_network(fit, threshold=0.1), "`threshold`"),
        (lambda fit: moms.plot_network(fit, groups={"x": ["a", "z"]}), "`groups` names 'z'"),
        (lambda fit: moms.plot_network(fit, pos={"a": (0, 0)}), "`pos` needs a position"),
    ],
)
def test_bad_arguments(fit, call, message):
    with pytest.raises(ValueError, match=message):
        call(fit)
