"""`models.network`: its densities, its posterior, and what it makes of a table."""

import itertools
import json
import logging
from pathlib import Path

import numpy as np
import pandas as pd
import pymc as pm
import pytensor.tensor as pt
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy import stats
from scipy.special import betaln, logsumexp, softmax

import pymc_moms as moms
from benchmarks import workloads
from pymc_moms.fit.record import decode
from pymc_moms.models.networks import gaussian, ordinal
from pymc_moms.models.networks.model import read_nodes
from pymc_moms.priors.graphs import interpret
from tests import checks
from tests.models import graph_sums

slow, long = pytest.mark.slow, pytest.mark.long


def table_of(kind, nodes):
    """Real answers, few enough to leave the edges in doubt."""
    if kind == "gaussian":
        return moms.datasets.diabetes()[0][["AGE", "BMI", "BP", "S3"][:nodes]].head(40)
    items = workloads.bfi25()[["A2", "A4", "A5", "E3"][:nodes]].head(150)
    cuts = [[4], [4], [4], [3]] if kind == "binary" else [[4, 5], [4], [3, 4, 5], [3, 4]]
    return pd.DataFrame({name: np.digitize(items[name], at) for name, at in zip(items, cuts)})


def sample(model, draws=2000, **options):
    options = {"chains": 2, "random_seed": 1, "bayes_factors": False} | options
    return moms.sample(draws, tune=500, cores=1, model=model, progressbar=False, **options)


def oracle(kind, table, draws, **options):
    model = (graph_sums.gaussian if kind == "gaussian" else graph_sums.ordinal)(table.to_numpy())
    return graph_sums.sum_over_graphs(model, table.shape[1], draws, **options)


@pytest.mark.parametrize("nodes", [3, pytest.param(4, marks=long)])
@pytest.mark.parametrize("kind", [pytest.param("binary", marks=slow), "ordinal", "gaussian"])
def test_edges_agree_with_the_sum_over_graphs(kind, nodes):
    table = table_of(kind, nodes)
    truth = oracle(kind, table, 4000 if nodes == 3 else 10_000)
    assert ((truth.pip > 0.1) & (truth.pip < 0.9)).any() and truth.error.max() < 0.006
    fit = sample(moms.models.network(table), 3000 if nodes == 3 else 20_000)
    checks.assert_pips(fit, truth.pip, 3 * truth.error)
    spread = fit.posterior["edge"].std(["chain", "draw"]).values
    checks.assert_mean(fit.posterior["edge"].values, truth.mean, 0.03 * spread)


@slow
def test_real_items_agree_with_long_runs_of_bgms():
    """With a binary item, a short one, one that skips a category and one that starts at 1."""
    truth = json.loads(Path(__file__).with_name("bgms.json").read_text())
    items = workloads.bfi25()[["A1", "A2", "A4", "C1", "C4", "E1"]].head(400)
    items = items.assign(A1=items["A1"] > 1, C1=items["C1"].clip(1), C4=items["C4"].clip(None, 2))
    with pytest.warns(UserWarning, match="'E1' skips"):
        fit = sample(moms.models.network(items.replace({"E1": {3: 4}})), 5000)
    checks.assert_pips(fit, truth["pip"], 3 * np.array(truth["pip_mcse"]))
    checks.assert_mean(
        fit.posterior["edge"].values, truth["mean"], 3 * np.array(truth["mean_mcse"])
    )


@slow
@pytest.mark.parametrize("kind", ["ordinal", "gaussian"])
def test_another_slab_and_prior_over_graphs(kind):
    table = table_of(kind, 3)
    truth = oracle(
        kind,
        table,
        20_000,
        log_prior=lambda graph: betaln(1 + graph.sum(), 2 + (~graph).sum()),
        slab=stats.norm(0.1, 0.3),
    )
    options = {"slab": pm.Normal.dist(0.1, 0.3), "inclusion": moms.BetaBinomial(1, 2)}
    fit = sample(moms.models.network(table, **options), 10_000)
    assert np.allclose(checks.assert_pips(fit, truth.pip, 3 * truth.error)["prior"], 1 / 3)


@slow
@pytest.mark.parametrize("kind", ["ordinal", "gaussian"])
def test_permuting_the_columns_permutes_the_answer(kind):
    table = table_of(kind, 4)
    fits = [sample(moms.models.network(t), 10_000) for t in (table, table.iloc[:, [2, 0, 3, 1]])]
    one, other = (moms.adjacency(fit).loc[table.columns, table.columns] for fit in fits)
    error = np.hypot(*(moms.summary(fit)["mcse"].max() for fit in fits))
    checks.assert_within(one, other, error)


@slow
@pytest.mark.parametrize("kind", ["ordinal", "gaussian"])
def test_pymc_samples_a_network_too(kind):
    truth = oracle(kind, table := table_of(kind, 3), 10_000)
    model = moms.models.network(table)
    fit = pm.sample(1500, chains=2, cores=1, model=model, random_seed=1, **checks.QUIET)
    checks.assert_pips(fit, truth.pip, 3 * truth.error)


@pytest.mark.filterwarnings("ignore:.*(divergence|mix too slowly)")
@pytest.mark.parametrize("nodes", [3, pytest.param(4, marks=long)])
@pytest.mark.parametrize("kind", [pytest.param("ordinal", marks=slow), "gaussian"])
def test_without_data_the_chain_returns_the_stated_prior(kind, nodes):
    chances = np.linspace(0.2, 0.8, nodes * (nodes - 1) // 2)
    with pytest.warns(UserWarning, match="the prior alone"):
        model = moms.models.network(table_of(kind, nodes).head(0), kind=kind, inclusion=chances)
    fit = sample(model, 4000 if nodes == 3 else 30_000)
    assert np.allclose(checks.assert_pips(fit, chances)["prior"], chances)
    edges = fit.posterior["edge"].values
    slab = stats.t(3, 0, 0.5) if kind == "gaussian" else stats.cauchy(0, 2.5)
    checks.assert_mean(np.abs(edges) > slab.ppf(0.75), chances / 2)
    checks.assert_mean((edges != 0).all(axis=2), chances.prod())
    if kind == "gaussian":
        precision = -graph_sums.symmetric(edges.reshape(-1, len(chances)), nodes)
        precision += fit.posterior["precision_diagonal"].values.reshape(-1, 1, nodes) * np.eye(
            nodes
        )
        assert np.linalg.eigvalsh(precision).min() > 0
        variances = np.einsum("nii->ni", np.linalg.inv(precision))
        checks.assert_mean(variances.reshape(2, -1, nodes), np.ones(nodes))


@pytest.mark.parametrize("tops", [(1, 3, 2), (1, 14, 2)])
def test_the_pseudolikelihood_is_the_product_of_the_full_conditionals(tops):
    """Of the joint distribution, which is written out here; also where exponentials overflow."""
    rng = np.random.default_rng(0)
    codes = rng.integers(np.add(tops, 1), size=(30, 3))
    weights, threshold = pt.dmatrix(), pt.dvector()
    graph = ordinal.log_pseudolikelihood(pt.as_tensor(codes), weights, threshold, None, tops=tops)
    ours = interpret([weights, threshold], graph)

    def joint(row, matrix, steps):
        own = [np.r_[0, each] for each in np.split(steps, np.cumsum(tops)[:-1])]
        return sum(each[c] for each, c in zip(own, row)) + 0.5 * row @ matrix @ row

    for scale in (0.3, 1000):
        at = graph_sums.symmetric(rng.normal(0, scale, (1, 3)), 3)[0], rng.normal(0, 3, sum(tops))
        total = 0.0
        for row, i in itertools.product(codes, range(3)):
            others = [joint(np.r_[row[:i], c, row[i + 1 :]], *at) for c in range(tops[i] + 1)]
            total += joint(row, *at) - logsumexp(others)
        assert np.isclose(ours(*at), total, rtol=1e-10)


def test_simulated_answers_follow_the_joint_distribution():
    weights, steps = graph_sums.symmetric(np.array([[0.8]]), 2)[0], np.array([-1.0, 0.3, -0.7])
    rows = ordinal.draw_answers(
        weights, steps, np.zeros(4000), np.random.default_rng(0), tops=(1, 2)
    )
    cells = list(itertools.product(range(2), range(3)))
    truth = softmax([-a + [0, 0.3, -0.7][b] + 0.8 * a * b for a, b in cells])
    found = [(rows == cell).all(axis=1).mean() for cell in cells]
    checks.assert_within(found, truth, np.sqrt(truth * (1 - truth) / len(rows)))


@settings(max_examples=25)
@given(st.integers(2, 8), st.floats(0.01, 100), st.integers(0, 1000))
def test_any_edges_have_a_diagonal_with_the_drawn_variances(nodes, scale, seed):
    edges = np.random.default_rng(seed).normal(0, scale, (1, nodes * (nodes - 1) // 2))
    weights = graph_sums.symmetric(edges, nodes)[0]
    precision = np.diag(gaussian.draw_diagonal(weights, np.random.default_rng(seed))) - weights
    assert np.linalg.eigvalsh(precision)[0] > 0
    drawn = np.random.default_rng(seed).gamma(5, 0.2, nodes)
    assert np.allclose(np.diag(np.linalg.inv(precision)), drawn, rtol=1e-5)


@slow
@pytest.mark.parametrize("kind, observed", [("ordinal", "answers"), ("gaussian", "scatter")])
def test_predictive_draws_resemble_the_data(kind, observed):
    model = moms.models.network(table_of(kind, 3))
    prior = pm.sample_prior_predictive(5, model=model, random_seed=1)
    fit = sample(model, 100)
    data = fit.observed_data[observed].values
    assert prior.prior_predictive[observed].shape == (1, 5, *data.shape)
    made = pm.sample_posterior_predictive(fit, model=model, random_seed=1, progressbar=False)
    made = made.posterior_predictive[observed].values.mean(axis=2)
    checks.assert_within(made.mean(axis=(0, 1)), data.mean(axis=0), made.std(axis=(0, 1)) / 3)


# Reading the table


@pytest.fixture
def items():
    return workloads.bfi25()[["A1", "A2", "C1"]].head(200)


def test_codes_do_not_depend_on_how_the_answers_are_written(items):
    words = ["never", "rarely", "seldom", "at times", "often", "always"]
    written = items.assign(
        A1=items["A1"] - 3.0,
        A2=pd.Categorical.from_codes(items["A2"], words, ordered=True),
        C1=(10 * items["C1"] + 10).astype("Int64"),
    )
    nodes = read_nodes(written, None, "raise")
    assert nodes.kind == "ordinal" and nodes.levels[1] == words
    assert (nodes.values == items.to_numpy()).all()


def test_two_labels_or_booleans_are_binary(items):
    table = pd.DataFrame({"a": items["A1"] > 1, "b": np.where(items["A2"] > 3, "yes", "no")})
    assert (read_nodes(table, None, "raise").values == (items[["A1", "A2"]] > [1, 3])).all(
        axis=None
    )


def test_a_skipped_category_is_merged_away_with_a_warning(items):
    with pytest.warns(UserWarning, match="'A2' skips a category"):
        nodes = read_nodes(items.assign(A2=items["A2"] + (items["A2"] > 2)), None, "raise")
    assert (nodes.values == items.to_numpy()).all()


def test_the_kind_is_logged_and_continuous_columns_lose_their_units(caplog):
    table = table_of("gaussian", 3)
    with caplog.at_level(logging.INFO, "pymc"):
        plain = read_nodes(table, None, "raise")
    assert 'kind="gaussian"' in caplog.text
    assert np.allclose(
        read_nodes(table * [1e-9, 1, 1e9] + 1e-3, None, "raise").values, plain.values
    )


def test_missing_answers(items):
    holed = items.astype(float)
    holed.iloc[[3, 5], 1] = np.nan
    with pytest.raises(ValueError, match="2 in 'A2'.*missing=\"drop\""):
        moms.models.network(holed)
    with pytest.warns(UserWarning, match="2 of 200 rows were dropped"):
        assert len(read_nodes(holed, None, "drop").values) == 198


@pytest.mark.parametrize(
    "change, options, message",
    [
        (lambda t: t.assign(A2=3), {}, "'A2' is constant"),
        (lambda t: t.assign(age=np.arange(200) / 3), {}, "'age' continuous, and 'A1'"),
        (lambda t: t.assign(city=list("abcd") * 50), {}, "'city' holds labels that have no order"),
        (lambda t: t.assign(A2=t["A2"] / 2), {"kind": "ordinal"}, "'A2' holds fractions"),
        (lambda t: t.assign(sum=t["A1"] + t["A2"]), {"kind": "gaussian"}, "'A1', 'A2', 'sum' are"),
        (lambda t: t.assign(A2=t["A2"].replace(5, np.inf)), {}, "'A2'"),
        (lambda t: t[["A1"]], {}, "from 2 to"),
        (lambda t: t.head(0), {}, "no rows"),
        (lambda t: t, {"kind": "ising"}, "`kind`"),
        (lambda t: t, {"missing": "impute"}, "`missing`"),
        (lambda t: t, {"never": [("A1", "A3")]}, "`never` names 'A3'"),
        (lambda t: t, {"always": [("A1", "A1")]}, "two different columns"),
        (lambda t: t, {"inclusion": np.triu(np.ones((3, 3))) / 2}, "not symmetric"),
    ],
)
def test_bad_input_is_named(items, change, options, message):
    with pytest.raises(ValueError, match=message):
        moms.models.network(change(items), **options)


def test_edges_are_named_by_their_nodes_in_either_order(items):
    def prior(**options):
        model = moms.models.network(items, **options)
        assert model.coords["pair"] == ("A1 -- A2", "A1 -- C1", "A2 -- C1")
        return decode(model["edge_moms"].get_value())["prior"]

    assert np.allclose(prior(always=("C1", "A1"), never=["C1 -- A2"]), [0.5, 1, 0])
    names = ["C1", "A2", "A1"]
    table = pd.DataFrame([[0, 0.3, 0.2], [0.3, 0, 0.1], [0.2, 0.1, 0]], names, names)
    assert np.allclose(prior(inclusion=table), [0.1, 0.2, 0.3])
