"""What has no exact answer: a density with randomness in it, and a model that is not the fit's."""

import numpy as np
import pymc as pm
import pytensor.tensor as pt
import pytest
from pytensor.compile.ops import wrap_py

import pymc_moms as moms
from pymc_moms.fit.groups import get_group, make_fit
from pymc_moms.fit.record import SUFFIX, decode, encode
from pymc_moms.sampling.fingerprint import check_model
from tests.checks import QUIET, round_trip

x, noise = np.random.default_rng(0).normal(size=(2, 50))
SHORT = {"draws": 60, "tune": 60, "chains": 2, "cores": 1, "random_seed": 3, "progressbar": False}
slow = pytest.mark.slow
pytestmark = pytest.mark.filterwarnings("ignore:.*(divergence|R-hat|effective|changes|disagree)")


def sample(model, **options):
    return moms.sample(model=model, bayes_factors=False, **SHORT | options)


def minibatch(b):
    some_x, some_y = pm.Minibatch(x, x + noise, batch_size=10)
    pm.Normal("y", some_x * b, 1, observed=some_y, total_size=50)


def simulator(b):
    pm.Simulator("y", lambda rng, b, size=None: rng.normal(b, 1, size), b, observed=noise)


RANDOM = {
    "minibatch": minibatch,
    "minibatch of observations": lambda b: pm.Normal(
        "y", b, observed=pm.Minibatch(noise, batch_size=10), total_size=50
    ),
    "minibatch in a potential": lambda b: pm.Potential(
        "y", -((pm.Minibatch(x, batch_size=10) - b) ** 2)
    ),
    "simulator": simulator,
    "a draw in a potential": lambda b: pm.Potential("y", -((b - pm.Normal.dist()) ** 2)),
    "a draw in a slab": lambda b: moms.SpikeSlab("c", pm.Normal.dist(b, pm.HalfNormal.dist())),
    "a draw as inclusion": lambda b: moms.SpikeSlab("c", pm.Normal.dist(), pm.Beta.dist(1, 1)),
}


@pytest.mark.parametrize("begin", [moms.sample, moms.MoMS])
@pytest.mark.parametrize("rest", RANDOM.values(), ids=RANDOM)
@pytest.mark.filterwarnings("ignore:RandomVariables")
def test_a_random_density_is_refused(rest, begin):
    with pm.Model():
        rest(moms.SpikeSlab("b", pm.Normal.dist()))
        with pytest.raises(ValueError, match="`model` changes at random"):
            begin()


@slow
@pytest.mark.parametrize("begin", [moms.sample, pm.sample])
@pytest.mark.parametrize("rest", ["minibatch", "simulator", "python"])
@pytest.mark.filterwarnings("ignore:.*slower")
def test_it_is_refused_in_pymcs_loop_too(rest, begin):
    rng = np.random.default_rng(0)
    noisy = wrap_py([pt.dscalar], [pt.dscalar])(lambda b: np.array(b + rng.normal()))
    with pm.Model():
        pm.Poisson("count", 3)
        b = moms.SpikeSlab("b", pm.Normal.dist())
        RANDOM.get(rest, lambda b: pm.Normal("y", noisy(b), observed=noise))(b)
        with pytest.raises(ValueError, match="`model` changes at random"):
            begin(**SHORT)


def line(slab=1, inclusion=0.5, width=1, x=x, y=x + noise, likelihood=pm.Normal, **options):
    with pm.Model() as model:
        b = moms.SpikeSlab("b", pm.Normal.dist(0, slab), inclusion)
        sigma = pm.HalfNormal("sigma", width, initval=options.get("initval"))
        likelihood(options.get("name", "y"), options.get("link", pt.mul)(b, x), sigma, observed=y)
        options.get("more", lambda b: None)(b)
    return model


OTHERS = {
    "slab": {"slab": 10},
    "nearly the slab": {"slab": 1.02},
    "inclusion": {"inclusion": 0.51},
    "prior": {"width": 2},
    "predictor": {"x": x[::-1]},
    "one row": {"x": np.r_[x[:-1], x[-1] + 0.1]},
    "response": {"y": noise},
    "likelihood": {"likelihood": pm.Laplace},
    "potential": {"more": lambda b: pm.Potential("penalty", -(b**2))},
    "far from the start": {"link": lambda b, x: pt.minimum(b, 0.7) * x},
}


def without_fingerprint(fit):
    """As release 0.2.0 saved it."""
    names = ("posterior", "sample_stats", "observed_data", "constant_data")
    groups = {name: get_group(fit, name) for name in names}
    for name in [name for name in groups["constant_data"] if name.endswith(SUFFIX)]:
        record = decode(groups["constant_data"][name].values)
        record.pop("log_density", None)
        rest = groups["constant_data"].drop_vars(name)
        groups["constant_data"] = rest.assign({name: (f"{name}_code", encode(record))})
    return make_fit(groups)


@pytest.fixture(scope="module")
def fit(tmp_path_factory):
    return round_trip(sample(line()), tmp_path_factory.mktemp("fit"))


@pytest.mark.parametrize("change", OTHERS.values(), ids=OTHERS)
def test_another_model_is_refused(fit, change):
    model = line(**change)
    for each in (fit, without_fingerprint(fit)):
        with pytest.raises(ValueError, match="`model` differs from `fit`"):
            moms.compute_bayes_factors(each, model)


def test_the_refusal_names_the_variable(fit):
    for change, name in [
        ({"width": 2}, "sigma"),
        ({"slab": 10}, "b"),
        ({"more": lambda b: pm.Normal("extra")}, "extra"),
    ]:
        with pytest.raises(ValueError, match=f"differs from `fit` in '{name}'. Pass the model"):
            moms.compute_bayes_factors(fit, line(**change))


def test_the_same_density_is_accepted_however_it_is_written(fit):
    model = line(slab=1.0, initval=3.0, name="z", link=lambda b, x: x * (2 * b) / 2)
    thinned = fit.sel(draw=slice(10, None, 3))
    for each in (fit, without_fingerprint(fit), thinned):
        assert check_model(each, model) is None


def test_a_fit_that_kept_few_variables_knows_its_model():
    fit = sample(line(), var_names=["b"])
    check_model(fit, line())
    with pytest.raises(ValueError, match="differs from `fit` in 'sigma'"):
        check_model(fit, line(width=2))


@slow
def test_what_no_draw_has_visited_is_checked_too():
    def model(slab=1.0, region=1.0):
        with pm.Model() as model:
            b = moms.SpikeSlab("b", -pm.HalfNormal.dist(slab), 1e-9, shape=3, max_size=1)
            regions = {"-": -pm.HalfNormal.dist(region), "+": pm.HalfNormal.dist()}
            pm.Normal("y", b.sum() + moms.Subspaces("sign", regions), observed=3 + noise)
        return model

    fit = sample(model())
    assert not fit.posterior["b"].any() and (fit.posterior["sign"] > 0).all()
    check_model(fit, model())
    for name, other in (("b", model(slab=2.0)), ("sign", model(region=2.0))):
        with pytest.raises(ValueError, match=f"differs from `fit` in '{name}'"):
            check_model(fit, other)


@slow
@pytest.mark.parametrize("order", ["MoMS last", "NUTS last", "no NUTS"])
def test_a_fit_from_pymc_knows_its_model(order):
    with line() as model:
        steps = [(pm.Slice if order == "no NUTS" else pm.NUTS)([model["sigma"]]), moms.MoMS()]
        steps = steps[::-1] if order == "NUTS last" else steps
        fit = pm.sample(step=steps, **SHORT | QUIET)
    older = without_fingerprint(fit)
    check_model(fit, line())
    check_model(older, line())
    if order == "NUTS last":  # Only then does PyMC record `lp`.
        refused = [(each, name) for each in (fit, older) for name in OTHERS]
    else:
        refused = [(fit, name) for name in OTHERS if name != "far from the start"]
        refused += [(older, name) for name in ("slab", "response")]
    for each, name in refused:
        with pytest.raises(ValueError, match="`model` differs from `fit`"):
            moms.compute_bayes_factors(each, line(**OTHERS[name]))


@slow
def test_a_step_that_is_used_again_records_the_new_data():
    def model(scale):
        with pm.Model() as model:
            b, on = pm.Normal("b"), pm.Bernoulli("on", 0.2)
            pm.Normal("y", on * b * scale * pm.Data("x", x), observed=noise)
        return model

    with model(1.0) as fitted:
        step = moms.MoMS([fitted["b"]], indicators=[fitted["on"]])
        pm.set_data({"x": 2 * x})
        fit = pm.sample(step=step, **SHORT | QUIET)
    check_model(fit, fitted)
    with model(3.0) as other, pytest.raises(ValueError, match="differs from `fit` in 'y'"):
        pm.set_data({"x": 2 * x})
        check_model(fit, other)


def test_a_random_density_is_refused_beside_a_fit(fit):
    with pm.Model(), pytest.raises(ValueError, match="`model` changes at random"):
        minibatch(moms.SpikeSlab("b", pm.Normal.dist()))
        moms.compute_bayes_factors(without_fingerprint(fit))
