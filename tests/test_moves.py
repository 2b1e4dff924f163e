"""The shared test: started from exact posterior draws, a move must end with exact posterior draws.

The posterior is small, skewed and awkward: separated logistic data, an uncentred design, a
positive-only slab, a group, a child term, a `Subspaces` value and a carried intercept. Exact draws
come from rejection sampling in numpy. A new move needs one line in `MOVES`.
"""

import numba
import numpy as np
import pymc as pm
import pytest
from scipy.special import expit

import pymc_moms as moms
from pymc_moms.moves.excursion import excursion
from pymc_moms.moves.flip import flip
from pymc_moms.moves.glide import glide
from pymc_moms.moves.hop import hop
from pymc_moms.moves.jump import jump
from pymc_moms.moves.surrogate import refresh
from pymc_moms.moves.swap import swap
from pymc_moms.moves.turn import turn
from pymc_moms.moves.walk import walk
from tests.checks import assert_within, run_step

PLAIN = ("target", "selection", "tuning", "report")
INFORMED = ("target", "selection", "surrogate", "tuning", "report")
MOVES = {
    "flip": (flip, PLAIN),
    "walk": (walk, PLAIN),
    "swap": (swap, PLAIN),
    "jump": (jump, INFORMED),
    "excursion": (excursion, INFORMED),
    "glide": (glide, INFORMED),
    "hop": (hop, ("target", "landings", "carry", "tuning", "report")),
    "turn": (turn, ("target", "product", "support")),
}
STARTS = 8_000

X = np.random.default_rng(3).normal(size=(7, 7)) + np.linspace(-1, 2, 7)[:, None]
Y = np.array([0, 0, 0, 1, 1, 1, 1])
ANSWERS = np.array([[0.9, 0.4], [-0.7, 0.2]])
ANCHOR = np.array([[True, False], [False, False]])


def logistic_prior(rng, size):
    included = rng.random((2 * size, 3)) < [0.6, 0.5, 0.4]
    included = included[included[:, 0] | ~included[:, 1]][:size]
    beta = included[:, [0, 1, 2, 2]] * rng.standard_t(4, (size, 4))
    positive = (rng.random((size, 2)) < 0.5) * rng.exponential(1, (size, 2))
    region = rng.choice(3, size, p=[0.3, 0.5, 0.2])
    effect = np.choose(region, [0.5, rng.uniform(-2, 0, size), rng.uniform(1, 2, size)])
    values = np.column_stack([beta, positive, effect, rng.normal(0, 2, size)])
    chance = expit(values[:, :7] @ X.T + values[:, 7:])
    return values, np.where(Y, chance, 1 - chance).prod(axis=1)


def logistic_model():
    with pm.Model() as model:
        beta = moms.SpikeSlab(
            "beta",
            pm.StudentT.dist(4),
            [0.6, 0.5, 0.4, 0.4],
            groups=list("abcc"),
            requires={"b": "a"},
        )
        positive = moms.SpikeSlab("positive", pm.Exponential.dist(1), shape=2)
        regions = {"point": 0.5, "low": pm.Uniform.dist(-2, 0), "high": pm.Uniform.dist(1, 2)}
        effect = moms.Subspaces("effect", regions, [0.3, 0.5, 0.2])
        predictor = (
            pm.Normal("intercept", 0, 2) + X[:, :4] @ beta + X[:, 4:6] @ positive + X[:, 6] * effect
        )
        pm.Bernoulli("y", logit_p=predictor, observed=Y)
    return model


def factor_prior(rng, size):
    loadings = rng.normal(size=(size, 2, 2)) * (rng.random((size, 2, 2)) < 0.7)
    loadings[:, 0, 0] = rng.exponential(1, size)
    scores = rng.normal(size=(size, 2, 2))
    residuals = ANSWERS - scores @ loadings.transpose(0, 2, 1)
    return np.hstack([loadings.reshape(size, 4), scores.reshape(size, 4)]), np.exp(
        -0.5 * (residuals**2).sum(axis=(1, 2))
    )


def factor_model():
    with pm.Model() as model:
        slab = pm.Mixture.dist(
            np.stack([ANCHOR, ~ANCHOR], -1) * 1.0, [pm.Exponential.dist(1), pm.Normal.dist()]
        )
        loadings = moms.SpikeSlab("loadings", slab, np.where(ANCHOR, 1, 0.7))
        pm.Normal("y", pm.Normal("scores", shape=(2, 2)) @ loadings.T, observed=ANSWERS)
    return model


def prepare(model, prior):
    """A warmed-up step, and exact draws from its posterior."""
    step = moms.MoMS(model=model)
    run_step(model, [step, pm.Metropolis(model.free_RVs[-1:], model=model)], draws=1, tune=200)
    rng, kept = np.random.default_rng(0), []
    while sum(map(len, kept)) < STARTS:
        values, likelihood = prior(rng, 100_000)
        kept.append(values[rng.random(len(values)) < likelihood])
    return step, np.vstack(kept)[:STARTS]


@pytest.fixture(scope="module")
def logistic():
    return prepare(logistic_model(), logistic_prior)


@pytest.fixture(scope="module")
def factors():
    return prepare(factor_model(), factor_prior)


def spoil(approximation):
    """Wrong in its centre, its curvature, its carry and its idea of the slabs' support."""
    rng = np.random.default_rng(1)
    mix = rng.normal(size=approximation.curvature.shape)
    return approximation._replace(
        reference=approximation.reference + rng.normal(size=len(mix)),
        curvature=mix @ mix.T / len(mix),
        carry=rng.normal(0, 0.5, approximation.carry.shape),
        knots=approximation.knots * 1.7,
        support=np.clip(approximation.support, -1.5, 2.5),
    )


@numba.njit
def usable(target, surrogate):
    return refresh(target, surrogate)


def features(values):
    bounded = np.tanh(values)
    pairs = (bounded[:, :, None] * bounded[:, None])[:, *np.triu_indices(values.shape[1])]
    return np.column_stack([values == 0, values == 0.5, bounded, pairs])


@pytest.mark.parametrize("name", MOVES)
def test_move_preserves_the_posterior(name, request):
    kernel, needs = MOVES[name]
    step, starts = request.getfixturevalue("factors" if "product" in needs else "logistic")
    chain, warmup, rng = step._chain, step.learnt.warmup, np.random.default_rng(2)
    move = numba.njit(
        lambda rng, arguments: kernel(*(arguments + (rng,)))  # noqa: RUF005
    )

    for barker, approximation in (
        (False, warmup.approximation),
        (True, spoil(warmup.approximation)),
    ):
        tuning = warmup.tuning._replace(
            barker=barker,
            visit=np.ones_like(warmup.tuning.visit),
            jump_share=1.0,
            swaps=3,
            excursions=2,
            excursion_length=4,
            glide_size=0.7,
        )
        parts = {
            "target": chain.target,
            "selection": chain.selection,
            "tuning": tuning,
            "report": chain.report,
        }
        parts |= {"surrogate": chain.surrogate(approximation), "landings": warmup.landings}
        parts |= {
            "carry": approximation.carry,
            "support": approximation.support,
            "product": (chain.products or [None])[0],
        }
        ends = np.empty_like(starts)
        for start, end in zip(starts, ends):
            chain.target.point[:] = start
            assert np.isfinite(chain.begin())
            if "surrogate" not in needs or usable(chain.target, parts["surrogate"]):
                for _ in range(2):
                    move(rng, tuple(parts[need] for need in needs))
            end[:] = chain.target.point

        assert (ends != starts).any(axis=1).mean() > 0.1
        changes = features(ends) - features(starts)
        assert_within(changes.mean(axis=0), 0, changes.std(axis=0) / np.sqrt(STARTS))
