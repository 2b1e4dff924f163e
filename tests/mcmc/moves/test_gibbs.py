"""The shared test of `test_moves`, for the updates of integers: exact draws must stay exact."""

import numpy as np
import pymc as pm
import pytensor.tensor as pt
import pytest
from scipy import stats

from pymc_moms.mcmc import sweeps
from pymc_moms.mcmc.state.integers import IS_TREE, LISTED, SLICED
from tests.checks import assert_mean, assert_within
from tests.mcmc.chains import chain_of
from tests.mcmc.moves.test_moves import STARTS

Y = np.array([0.9, -0.4, 0.3])
TABLE = np.array([0.0, 1.0, -1.0, 0.5])


def prior(rng, size):
    counts = rng.poisson([0.7, 4, 3000], (size, 3))
    signed = rng.integers(-300, 200, (size, 1))
    index = rng.poisson(1.5, (size, 3))
    chain, ring = rng.integers(0, [2, 3, 4], (size, 3)), rng.integers(0, 2, (size, 3))
    mean = np.cos(counts / [1, 1, 40]) + np.sin(signed / 50) + TABLE[index.clip(max=3)]
    sticky = np.exp(-np.abs(chain[:, :2] - chain[:, 2:]).sum(axis=1))
    sticky *= np.exp(-0.5 * (ring != ring[:, [1, 2, 0]]).sum(axis=1))
    likelihood = np.exp(-0.5 * (Y - mean - chain / 2 - ring) ** 2 / 4).prod(axis=1) * sticky
    return np.hstack([counts, signed, index, chain, ring]), likelihood * (index <= 3).all(axis=1)


def model():
    """Counts of unlike sizes, a signed integer, an index that can fail, a tree and a ring."""
    with pm.Model() as made:
        counts = pm.Poisson("counts", [0.7, 4, 3000])
        signed = pm.DiscreteUniform("signed", -300, 199)
        index = pm.Poisson("index", 1.5, shape=3)
        chain = pm.DiscreteUniform("chain", 0, np.array([1, 2, 3]))
        pm.Potential("sticky", -abs(chain[:2] - chain[2]))
        ring = pm.Bernoulli("ring", 0.5, shape=3)
        pm.Potential("alike", -0.5 * pt.neq(ring, ring[[1, 2, 0]]))
        mean = pt.cos(counts / [1, 1, 40]) + pt.sin(signed / 50) + pt.as_tensor(TABLE)[index]
        pm.Normal("y", mean + chain / 2 + ring, 2, observed=Y)
    return made


@pytest.mark.parametrize("listed", [True, False], ids=["as planned", "the ring sliced"])
def test_gibbs_preserves_the_posterior(listed, monkeypatch):
    monkeypatch.setattr("pymc_moms.backend.discrete.plan.sum_out", lambda *_: None)
    chain, rng, kept = chain_of(model(), discrete=True), np.random.default_rng(0), []
    assert [each.number for each, _ in chain.density.blocks.values()] == [1, 1, 1, 1, 3]
    assert chain.integers.blocks[:, LISTED].tolist() == [SLICED, SLICED, SLICED, 4, 2, 2, 2]
    assert chain.integers.blocks[3, IS_TREE]
    chain.integers.blocks[4:, LISTED] *= listed
    while sum(map(len, kept)) < 4 * STARTS:
        values, likelihood = prior(rng, 200_000)
        kept.append(values[rng.random(len(values)) < likelihood])
    starts = np.vstack(kept)[: 4 * STARTS]
    ends = np.empty(starts.shape)
    for start, end in zip(starts, ends):
        chain.integers.values[:] = start
        end[:] = chain.run([sweeps.gibbs], 3, rng, False)[0][-1]

    assert ((ends != starts).mean(axis=0) > 0.2).all()
    cuts = np.quantile(starts, [0.1, 0.5, 0.9], axis=0)

    def features(values):
        scores = (values - starts.mean(axis=0)) / starts.std(axis=0)
        pairs = (scores[:, :, None] * scores[:, None])[:, *np.triu_indices(values.shape[1])]
        return np.column_stack([scores, pairs, *(values <= cut for cut in cuts)])

    changes = features(ends) - features(starts)
    assert_within(changes.mean(axis=0), 0, changes.std(axis=0) / np.sqrt(len(starts)))


def test_a_zero_inflated_count_reaches_both_its_modes():
    with pm.Model() as inflated:
        pm.ZeroInflatedPoisson("n", 0.7, [40, 300], initval=[40, 300])
    chain = chain_of(inflated, discrete=True)
    assert_mean(
        chain.run([sweeps.gibbs], 50_000, np.random.default_rng(0), False)[0][None] > 0, [0.7] * 2
    )


def test_unordered_labels_are_all_listed_however_many():
    with pm.Model() as many:
        z = pm.Categorical("z", np.ones(80) / 80, shape=600)
        pm.Normal("y", pm.Normal("a") + z * 37 % 80, observed=np.zeros(600))
    assert chain_of(many, discrete=True).integers.blocks[:, LISTED].tolist() == [80]


def test_a_count_finds_its_posterior_from_far_away():
    with pm.Model() as far:
        pm.Poisson("n", 1e7, initval=1)
    draws = chain_of(far, discrete=True).run([sweeps.gibbs], 2000, np.random.default_rng(0), False)[
        0
    ]
    assert stats.kstest(draws[200::5, 0], stats.poisson(1e7).cdf).pvalue > 1e-4
