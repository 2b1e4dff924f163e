"""The shared test: started from exact posterior draws, a move must end with exact posterior draws.

The posterior is small, skewed and awkward: separated logistic data, an uncentred design, a
positive-only slab, a group, a child term, a `Subspaces` value and a sheared intercept. Exact draws
come from rejection sampling in numpy. A new move needs one line in `MOVES`.
"""

from dataclasses import replace

import numpy as np
import pymc as pm
import pytest
from scipy.special import expit

import pymc_moms as moms
from pymc_moms.mcmc import sampler, sweeps
from pymc_moms.mcmc.modes.mode_mixture import has_several_modes
from pymc_moms.mcmc.state import tuning as kinds
from pymc_moms.mcmc.state.dynamics import SD, SHARE, USUAL_SCALE, WIDTH
from pymc_moms.mcmc.sweeps import LOG_DENSITY
from tests.checks import assert_within, run_step

STEPPED = [sweeps.choose_step, sweeps.nuts, sweeps.check_step]
# The sweeps that make the move, the settings that single it out, and the count that it keeps.
MOVES = {
    "flip": (sweeps.random_walk_sweep, {"swaps": 0}, kinds.FLIP),
    "walk": (sweeps.random_walk_sweep, {"between_models": False}, kinds.WALK),
    "swap": (sweeps.random_walk_sweep, {"visit": np.zeros(5)}, kinds.SWAP),
    "jump": (sweeps.informed_sweep, {"transitions": 0}, kinds.JUMP),
    "surrogate_transition": (
        sweeps.informed_sweep,
        {"jump_share": 0.0},
        kinds.SURROGATE_TRANSITION,
    ),
    "remeasured transition": (
        sweeps.informed_sweep,
        {"jump_share": 0.0},
        kinds.SURROGATE_TRANSITION,
    ),
    "nuts": (sweeps.nuts, {}, kinds.HAMILTONIAN),
    "nuts in a funnel": (sweeps.nuts, {}, kinds.HAMILTONIAN),
    "interweave": (sweeps.interweave, {}, None),
    "scale_jump": (sweeps.scale_jump, {}, kinds.JUMP),
    "subspace_jump": (sweeps.subspace_jump, {}, kinds.SUBSPACE_JUMP),
    "factor_rotation": (sweeps.factor_rotation, {}, None),
    "mode_jump": (sweeps.mode_jump, {}, kinds.MODE_JUMP),
    "mode_jump among some models": (sweeps.mode_jump, {}, kinds.MODE_JUMP),
    "mode_step": (STEPPED, {}, kinds.HAMILTONIAN),
}
POSTERIORS = {
    "factor_rotation": "factors",
    "nuts in a funnel": "levels",
    "interweave": "levels",
    "remeasured transition": "levels",
    "scale_jump": "sds",
    "mode_jump": "modes",
    "mode_step": "modes",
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


def level_prior(rng, size):
    tau, sd, spread = np.abs(rng.normal(size=(3, size, 1)))
    beta = (rng.random((size, 2)) < 0.6) * rng.exponential(tau, (size, 2))
    mean, z = rng.normal(size=(size, 1)), rng.normal(size=(size, 2))
    effects = rng.normal(mean, sd, (size, 2))
    residuals = ANSWERS[0] - beta - effects - spread * z
    values = np.hstack([beta, mean, effects, z, np.log([tau, sd, spread])[..., 0].T])
    return values, np.exp(-0.5 * (residuals**2).sum(axis=1))


def level_model():
    """A slab with an unknown scale, centred effects with an unknown mean, and non-centred ones."""
    with pm.Model() as model:
        tau, sd, spread = (pm.HalfNormal(name) for name in ("tau", "sd", "spread"))
        beta = moms.SpikeSlab("beta", pm.Exponential.dist(scale=tau), 0.6, shape=2)
        effects = pm.Normal("effects", pm.Normal("mean"), sd, shape=2)
        pm.Normal("y", beta + effects + spread * pm.Normal("z", shape=2), observed=ANSWERS[0])
    return model


def sd_prior(rng, size):
    included = rng.random((2 * size, 2)) < [0.6, 0.4]
    sds = included[included[:, 0] | ~included[:, 1]][:size] * rng.exponential(2, (size, 2))
    z, intercept = rng.standard_t(5, (size, 2, 2)), rng.normal(size=(size, 1))
    effects = (sds[:, None] * z)[:, Y]
    chance = expit(intercept + effects[..., 0] + effects[..., 1] * X[:, 0])
    values = np.hstack([sds, z.reshape(size, 4), intercept])
    return values, np.where(Y, chance, 1 - chance).prod(axis=1)


def sd_model():
    """Selectable SDs of an intercept and a slope, with effects that no Normal fits."""
    with pm.Model() as model:
        sds = moms.SpikeSlab("sds", pm.Exponential.dist(0.5), [0.6, 0.4], requires={1: 0})
        effects = (sds * pm.StudentT("z", 5, shape=(2, 2)))[Y]
        predictor = pm.Normal("intercept") + effects[:, 0] + effects[:, 1] * X[:, 0]
        pm.Bernoulli("y", logit_p=predictor, observed=Y)
    return model


def mode_prior(rng, size):
    root = (rng.random(size) < 0.7) * rng.normal(0.3, 1.5, size)
    shift = np.where(rng.random(size) < 0.4, 0.5, rng.uniform(-1, 0, size))
    gain = rng.lognormal(0, 0.3, size)
    residual = 1 - gain * root * (root - 1) - shift
    return np.column_stack([root, shift, np.log(gain)]), np.exp(-0.5 * (residual / 0.7) ** 2)


def mode_model():
    """Two roots in each subspace, with a valley that trajectories sometimes cross."""
    with pm.Model() as model:
        root = moms.SpikeSlab("root", pm.Normal.dist(0.3, 1.5), 0.7)
        shift = moms.Subspaces("shift", {"point": 0.5, "low": pm.Uniform.dist(-1, 0)}, [0.4, 0.6])
        pm.Normal("y", pm.LogNormal("gain", 0, 0.3) * root * (root - 1) + shift, 0.7, observed=1)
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


@pytest.fixture(scope="module")
def levels():
    step, starts = prepare(level_model(), level_prior)
    assert len(step._density.levels) == 3 and step.learnt.warmup.metric.still.sum() == 3
    return step, starts


@pytest.fixture(scope="module")
def sds():
    return prepare(sd_model(), sd_prior)


@pytest.fixture(scope="module")
def modes():
    step, starts = prepare(mode_model(), mode_prior)
    assert has_several_modes(step.learnt.warmup.mixture)
    return step, starts


def spoil_mixture(mixture):
    """Wrong in its weights, its centres and its spreads, and with unlike leapfrog steps."""
    if mixture is None:
        return None
    rng = np.random.default_rng(1)
    free = np.repeat(mixture.bounds[:, 0] < mixture.bounds[:, 1], np.diff(mixture.first), axis=0)
    weight = mixture.weight * rng.uniform(0.2, 1, len(free))
    return mixture._replace(
        weight=weight / weight.sum(),
        centre=mixture.centre + free * rng.normal(0, 0.3, free.shape),
        factor=mixture.factor * np.where(free, rng.uniform(0.6, 1.8, free.shape), 1)[..., None],
        step_factor=0.03 ** (np.arange(len(free)) % 2),
    )


def spoil_metric(metric):
    """Wrong in its precision, its shear, its bounds and its stretch, and with a diagonal block."""
    rng, values = np.random.default_rng(1), len(metric.breaks)
    mix, scales = (
        rng.normal(size=(2, len(metric.dense) - 1, len(metric.dense) - 1))[0],
        metric.scales.copy(),
    )
    shear = np.zeros_like(metric.shear[1:])
    shear[-values:] = rng.normal(0, 0.5, shear[-values:].shape)
    shear[:, metric.dense[0] - values] = 0.3
    scales[[SD, WIDTH]] = rng.uniform(0.3, 2, scales[:2].shape)
    scales[[SHARE, USUAL_SCALE]] *= 0.6
    return metric._replace(
        dense=metric.dense[1:],
        diagonal=metric.dense[:1],
        precision=mix @ mix.T / len(mix) + 0.5 * np.eye(len(mix)),
        shear=shear,
        scales=scales,
        breaks=np.column_stack([metric.breaks, np.full(values, 0.7)]),
    )


def spoil(approximation):
    """Wrong in its centre, its curvature, its shear and its idea of the slabs' support."""
    rng = np.random.default_rng(1)
    mix = rng.normal(size=approximation.curvature.shape)
    return approximation._replace(
        reference=approximation.reference + rng.normal(size=len(mix)),
        curvature=mix @ mix.T / len(mix),
        shear=rng.normal(0, 0.5, approximation.shear.shape),
        knots=approximation.knots * 1.7,
        support=np.clip(approximation.support, -1.5, 2.5),
    )


def spoil_latent(step, monkeypatch, **fields):
    """Make the step's latent Gaussian wrong in its curvature and mean, and set other `fields`."""
    fit = step.learnt.warmup.latent
    rows = 1.5 * fit.latent.border_curvature
    rows[:, -1] += 0.3
    wrong = fit.latent._replace(
        curvature=1.5 * fit.latent.curvature, border_curvature=rows, **fields
    )
    warmup = replace(step.learnt.warmup, latent=fit._replace(latent=wrong))
    monkeypatch.setattr(step.learnt, "warmup", warmup)


def features(values):
    bounded = np.tanh(values)
    pairs = (bounded[:, :, None] * bounded[:, None])[:, *np.triu_indices(values.shape[1])]
    return np.column_stack([values == 0, values == 0.5, bounded, pairs])


@pytest.mark.parametrize("name", MOVES)
def test_move_preserves_the_posterior(name, request):
    sweep, settings, kind = MOVES[name]
    step, starts = request.getfixturevalue(POSTERIORS.get(name, "logistic"))
    chain, warmup, rng = step._chain, step.learnt.warmup, np.random.default_rng(2)

    order = [sweeps.begin, *(sweep if isinstance(sweep, list) else [sweep])]

    for barker, approximation, metric, mixture in (
        (False, warmup.approximation, warmup.metric, warmup.mixture),
        (
            True,
            spoil(warmup.approximation),
            spoil_metric(warmup.metric),
            spoil_mixture(warmup.mixture),
        ),
    ):
        tuning = warmup.tuning._replace(
            barker=barker,
            visit=np.ones_like(warmup.tuning.visit),
            jump_share=1.0,
            walk_share=1.0,
            swaps=3,
            transitions=2,
            transition_length=4,
            interweaving=warmup.tuning.interweaving.clip([[1], [0]]),
            doublings=4,
            stepping=warmup.tuning.stepping * (0.5 if barker else 1),  # A wrong metric must move.
            long_scale=2 * barker * warmup.tuning.scale,
        )._replace(**settings)
        fitted = {"approximation": approximation, "metric": metric, "mixture": mixture}
        replace(warmup, tuning=tuning, shear=approximation.shear, **fitted).equip(chain)
        ends, statistics = np.empty_like(starts), []
        for start, end in zip(starts, ends):
            chain.target.point[:] = start
            points, found = chain.run(order, 2, rng, False)
            end[:] = points[-1]
            statistics.append(found[0])

        assert np.isfinite(np.array(statistics)[:, LOG_DENSITY]).all()
        assert (ends != starts).any(axis=1).mean() > 0.1
        assert kind is None or sampler.counts_of(np.array(statistics))[:, kind, 1].mean() > 0.05
        changes = features(ends) - features(starts)
        assert_within(changes.mean(axis=0), 0, changes.std(axis=0) / np.sqrt(STARTS))
