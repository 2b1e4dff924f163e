import inspect

import numpy as np
import pandas as pd
import pymc as pm
import pytest
import xarray as xr
from scipy import stats

import pymc_moms as moms
from pymc_moms.fit.groups import get_group, make_fit
from pymc_moms.fit.record import decode
from pymc_moms.priors.graphs import interpret
from tests.checks import QUIET, assert_mean, assert_pips, assert_within
from tests.oracles import brute_prior

bmb = pytest.importorskip("bambi")

rng = np.random.default_rng(3)
DATA = pd.DataFrame(
    {
        "x": rng.normal(5, 1, 60),
        "z": rng.normal(size=60),
        "g": np.tile(list("abc"), 20),
        "h": np.repeat(list("uv"), 30),
        "site": rng.choice(list("pqrst"), 60),
        "kind": rng.choice(list("klm"), 60),
        "count": rng.poisson(3, 60),
    }
).assign(y=lambda d: 0.5 * d.x + 0.6 * (d.g == "b") + rng.normal(size=60))
DATA["grade"] = pd.Categorical(DATA["kind"], ordered=True)
MIXED = {
    "x": bmb.Prior("LogNormal", mu=0, sigma=1),
    "g": bmb.Prior("Laplace", mu=0, b=np.array([1, 2])),
}
MODELS = {
    "interactions": lambda: bmb.Model("y ~ x * g + h", DATA),
    "group effects": lambda: bmb.Model(
        "count ~ x + offset(z) + (g | site)", DATA, family="poisson"
    ),
    "categorical": lambda: bmb.Model("kind ~ x + g + h + (1 | site)", DATA, family="categorical"),
    "centred effects": lambda: bmb.Model(
        "kind ~ x + (z | site)", DATA, family="categorical", noncentered=False
    ),
    "ordinal": lambda: bmb.Model("grade ~ x + g", DATA, family="cumulative"),
    "distributional": lambda: bmb.Model(bmb.Formula("y ~ bs(x, df=4)", "sigma ~ z + g"), DATA),
    "uncentred": lambda: bmb.Model("y ~ x + g", DATA, center_predictors=False),
    "no intercept": lambda: bmb.Model("y ~ 0 + g + x", DATA),
    "smooth": lambda: bmb.Model("y ~ x + hsgp(z, m=4, c=2)", DATA),
    "several slabs": lambda: bmb.Model("y ~ x + g + z", DATA, priors=MIXED),
    "potential": lambda: bmb.Model("y ~ x", DATA, potentials=[(("Intercept", "x"), np.multiply)]),
}


def aliased():
    model = bmb.Model("y ~ x * g", DATA)
    model.set_alias({"x": "dose", "g": "arm", "Intercept": "level"})
    return model


MODELS["aliases"] = aliased


@pytest.fixture
def working_hsgp(monkeypatch):
    """Bambi 0.21 passes `drop_first=False` to PyMC's HSGP, which lost that argument in 6.5.1."""
    init = pm.gp.HSGP.__init__

    def without_it(self, *args, drop_first=False, **kwargs):
        assert not drop_first
        init(self, *args, **kwargs)

    if "drop_first" not in inspect.signature(init).parameters:
        monkeypatch.setattr(pm.gp.HSGP, "__init__", without_it)


def record(model):
    return decode(model["beta_moms"].get_value())


def evaluate(model, graphs, point):
    return interpret(model.value_vars, graphs)(**point)


@pytest.mark.parametrize(
    "kind",
    [
        pytest.param(each, marks=[] if each == "interactions" else pytest.mark.slow)
        for each in MODELS
    ],
)
def test_the_full_model_is_bambis(kind, working_hsgp):
    """Its density is Bambi's, and from its variables Bambi predicts the mean that it used."""
    source = MODELS[kind]()
    described, model = str(source), moms.select(source, heredity=False)
    assert str(source) == described and not source.built
    point = {k: v + rng.uniform(0.1, 0.2, v.shape) for k, v in model.initial_point().items()}
    names = [each.name for each in model.unobserved_RVs]
    values = dict(
        zip(names, evaluate(model, model.replace_rvs_by_values(model.unobserved_RVs), point))
    )
    [density] = evaluate(model, [model.logp(jacobian=False)], point)

    source.build()
    plain, same = source.backend.model, {}
    for rv in plain.free_RVs:
        value = values.get(f"{rv.name}_centered", values[rv.name])
        if transform := plain.rvs_to_transforms[rv]:
            value = transform.forward(pm.math.constant(value), *rv.owner.inputs).eval(
                mode="FAST_COMPILE"
            )
        same[plain.rvs_to_values[rv].name] = value
    parent = source.family.likelihood.parent
    graphs = [plain.logp(jacobian=False), *plain.replace_rvs_by_values([plain[parent]])]
    expected, mean = evaluate(plain, graphs, same)
    assert density == pytest.approx(expected + np.log(record(model)["prior"]).sum())

    dims = model.named_vars_to_dims
    posterior = xr.Dataset({name: (dims.get(name, ()), value) for name, value in values.items()})
    posterior = posterior.assign_coords({dim: list(model.coords[dim]) for dim in posterior.dims})
    posterior = posterior.expand_dims(chain=[0], draw=[0])
    source.predict(fit := make_fit({"posterior": posterior}))
    found = get_group(fit, "posterior")[parent].values[0, 0]
    np.testing.assert_allclose(found.cumsum(axis=1)[:, :-1] if kind == "ordinal" else found, mean)


def test_terms_and_heredity():
    source = bmb.Model("y ~ x * g + z", DATA)
    found = record(moms.select(source, 0.3, requires={"z": "x"}))
    assert found["space"]["names"] == ["x", "g", "x:g", "z"]
    assert found["space"]["term"] == [0, 1, 1, 2, 2, 3]
    models, prior = brute_prior(4, 0.3, {2: [0, 1], 3: [0]})
    np.testing.assert_allclose(found["prior"], prior @ models)
    options = {"heredity": False, "always": "g", "never": ["z"]}
    assert record(moms.select(source, **options))["prior"] == [0.5, 1, 0.5, 0]
    assert record(moms.select(MODELS["no intercept"]()))["prior"] == [1, 0.5]


@pytest.mark.parametrize(
    ("formula", "prior", "options", "message"),
    [
        ("y ~ 1 + (1 | site)", None, {}, "no common terms"),
        ("y ~ x", "Flat", {}, "prior of 'x' is improper"),
        ("y ~ x", "Horseshoe", {}, "prior of 'x' is Horseshoe"),
        ("y ~ x", None, {"name": "x"}, "another `name`"),
        ("y ~ x", None, {"always": "xx"}, "Did you mean 'x'"),
        ("y ~ x", None, {"requires": {"xx": "x"}}, "Did you mean 'x'"),
    ],
)
def test_refusals(formula, prior, options, message):
    source = bmb.Model(formula, DATA, priors=prior and {"x": bmb.Prior(prior)})
    described = str(source)
    with pytest.raises(ValueError, match=message):
        moms.select(source, **options)
    assert str(source) == described


def test_only_a_bambi_model_is_taken():
    with pytest.raises(TypeError, match="must be a bambi.Model"):
        moms.select(pm.Model())


def sample(model, sampler="moms"):
    options = {"tune": 400, "chains": 2, "cores": 1, "random_seed": 1, "model": model}
    if sampler == "moms":
        return moms.sample(1500, progressbar=False, bayes_factors=False, **options)
    return pm.sample(1500, **options, **QUIET)


@pytest.mark.parametrize(
    ("family", "sampler"),
    [("StudentT", "moms"), pytest.param("Normal", "pymc", marks=pytest.mark.slow)],
)
def test_against_the_closed_form(family, sampler):
    """A t with so many degrees of freedom is a Normal, by way of two kinds of slab."""
    shape = {"nu": 1e6} if family == "StudentT" else {}
    priors = {
        "common": bmb.Prior("Normal", mu=0, sigma=0.5, auto_scale=False),
        "g": bmb.Prior(family, mu=0, sigma=0.5, auto_scale=False, **shape),
        "Intercept": bmb.Prior("Normal", mu=0, sigma=5, auto_scale=False),
        "sigma": 1.0,
    }
    source = bmb.Model("y ~ x * g + z", DATA, priors=priors)
    fit = sample(moms.select(source), sampler)

    dummies = pd.get_dummies(DATA.g, drop_first=True).to_numpy(float)
    X = np.column_stack([DATA.x, dummies, DATA.x.values[:, None] * dummies, DATA.z])
    X, term = X - X.mean(axis=0), [0, 1, 1, 2, 2, 3]
    models, weights = brute_prior(4, 0.5, {2: [0, 1]})
    signals = [25 + 0.25 * X[:, each[term]] @ X[:, each[term]].T for each in models]
    weights *= [stats.multivariate_normal(cov=each + np.eye(60)).pdf(DATA.y) for each in signals]
    weights /= weights.sum()
    assert_pips(fit, weights @ models, by="term")
    means = weights @ [each @ np.linalg.solve(each + np.eye(60), DATA.y) for each in signals]
    source.predict(fit, data=DATA.head(6))
    assert_mean(get_group(fit, "posterior")["mu"], means[:6])


@pytest.mark.slow
def test_a_mixed_model_written_by_hand_and_interpreted():
    source = bmb.Model("count ~ y + g + (1 | site)", DATA, family="poisson")
    fit = sample(moms.select(source))
    terms = source.components["mu"].terms
    sd = np.hstack([terms[name].prior.args["sigma"] for name in ("y", "g")])
    X = np.column_stack([DATA.y, pd.get_dummies(DATA.g, drop_first=True)]).astype(float)
    with pm.Model() as model:
        beta = moms.SpikeSlab("beta", pm.Normal.dist(0, sd), groups=["y", "g", "g"])
        spread = pm.HalfNormal("spread", **terms["1|site"].prior.args["sigma"].args)
        mean = (spread * pm.Normal("site", shape=5))[pd.factorize(DATA.site)[0]]
        mean += pm.Normal("level", **terms["Intercept"].prior.args) + (X - X.mean(axis=0)) @ beta
        pm.Poisson("count", pm.math.exp(mean), observed=DATA["count"])
    by_hand = moms.summary(sample(model), by="term")
    assert_pips(fit, by_hand["pip"], 3 * by_hand["mcse"].values, by="term")

    assert moms.credible_sets(fit).empty
    source.predict(fit, kind="response")
    assert get_group(fit, "posterior_predictive")["count"].shape == (2, 1500, 60)
    for table in (
        bmb.interpret.predictions(source, fit, "y"),
        bmb.interpret.comparisons(source, fit, contrast="g", conditional="y"),
        bmb.interpret.slopes(source, fit, wrt="y", conditional="g"),
    ):
        assert np.isfinite(getattr(table, "summary", table)["estimate"]).all()


@pytest.mark.slow
def test_the_marginal_likelihood_of_a_bambi_fit():
    normal = bmb.Prior("Normal", mu=0, sigma=2)
    effects = bmb.Prior("Normal", mu=0, sigma=bmb.Prior("HalfNormal", sigma=1))
    priors = {"Intercept": normal, "x": normal, "1|site": effects, "sigma": 1.0}
    model = bmb.Model("y ~ x + (1 | site)", DATA, priors=priors)
    fit = model.fit(draws=250, tune=200, chains=2, cores=1, random_seed=1, **QUIET)
    x, same = (DATA.x - DATA.x.mean()).to_numpy(), np.equal.outer(*[DATA.site.to_numpy()] * 2)
    sds, step = np.linspace(0.005, 4.995, 500, retstep=True)
    covariances = (4 + 4 * np.outer(x, x) + sd**2 * same + np.eye(60) for sd in sds)
    likelihood = [stats.multivariate_normal(cov=each).pdf(DATA.y) for each in covariances]
    found = moms.marginal_likelihood(fit, model, random_seed=1, progressbar=False)
    truth = np.log(likelihood @ stats.halfnorm.pdf(sds) * step)
    assert_within(found["log_ml"], truth, found["log_ml_mcse"])
