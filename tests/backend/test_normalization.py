"""The constants that priors lack, against closed forms, and the priors that are refused."""

import functools
import itertools
import math
import re

import numpy as np
import pandas as pd
import pymc as pm
import pymc.dims as pmd
import pytensor
import pytensor.tensor as pt
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from pymc.distributions import transforms
from scipy import stats
from scipy.special import logsumexp

import pymc_moms as moms
from pymc_moms.backend.normalization import catalogue, closed_forms, quadrature
from pymc_moms.backend.normalization.constants import read_constants
from pymc_moms.backend.normalization.marginals import by_quadrature
from pymc_moms.backend.reference import ReferenceDensity
from pymc_moms.compat.versions import PYMC_6
from pymc_moms.models.families import FAMILIES
from pymc_moms.priors.graphs import value_of

LOG, ORDERED, LOG_ROOT_2PI = transforms.log, transforms.ordered, np.log(2 * np.pi) / 2
PATH = np.eye(4, k=1, dtype=int) + np.eye(4, k=-1, dtype=int)
slow = pytest.mark.slow


def build(declare):
    with pm.Model(coords={"three": list("abc")}) as model:
        declare()
    return model


def read(declare, potentials=None, improper=None):
    return read_constants(build(declare), potentials, improper)


def custom(logp, *parameters, **options):
    return pm.CustomDist("x", *parameters, logp=logp, **options)


def only_if(condition, density=0.0):
    return pt.switch(condition, density, -np.inf)


def case(name, *values, marks=()):
    return pytest.param(*values, id=name, marks=marks)


def test_ordinary_priors_are_read_without_evaluating_anything(monkeypatch):
    with pm.Model(coords={"three": list("abc")}) as model:
        sd = pm.HalfNormal("sd")
        pm.Uniform("below", 0, sd)
        pm.Truncated("truncated", pm.Gamma.dist(2, sd), upper=3)
        pm.NormalMixture("mixed", pm.Dirichlet("w", np.ones(2)), mu=[0, 1], sigma=sd)
        pm.ZeroSumNormal("effects", sd, dims="three")
        pm.GaussianRandomWalk("walk", sigma=sd, init_dist=pm.Normal.dist(), steps=3)
        pm.VonMises("angle", 0, 1)
        pm.Gamma("softplus", 2, 1, default_transform=transforms.log_exp_m1)
        pm.Beta("untransformed", 2, 2, default_transform=None)
        pm.ZeroInflatedPoisson("count", 0.5, sd)
        pm.CustomDist("derived", sd, dist=lambda sd, size: pm.Normal.dist(0, sd, size=size) + 1)
        pmd.Normal("labelled", 0, pmd.HalfCauchy("spread", 1), dims=("three",))
        moms.SpikeSlab("beta", pm.StudentT.dist(3, sigma=sd), shape=2)
        pm.Normal("cuts", 0, sd, shape=(2, 3), transform=ORDERED)
        pm.CustomDist("y", sd, logp=lambda y, sd: -y * sd, observed=[1.0])
        with pytest.warns(UserWarning, match="imputed"):
            pm.CustomDist("z", sd, logp=lambda z, sd: -z * sd, observed=np.array([1.0, np.nan]))
    monkeypatch.setattr(pytensor, "function", None)
    assert read_constants(model) == (pytest.approx(-2 * np.log(6)), [], {}, {})


def normal(*parameters, **options):
    return pm.Normal("x", *parameters, **options)


def scale():
    return pm.HalfCauchy("scale", 1)


CONSTANTS = [
    case(
        "ordered, positive", lambda: pm.Gamma("x", 2, scale(), shape=4, transform=ORDERED), 1 / 24
    ),
    case("ordered, bounded", lambda: pm.Uniform("x", 0, 3, dims="three", transform=ORDERED), 1 / 6),
    # The last element of a simplex follows from the others, and is not ordered.
    case("ordered simplex", lambda: pm.Dirichlet("x", np.ones(4), transform=ORDERED), 1 / 6),
    case("ordered zero sum", lambda: pm.ZeroSumNormal("x", shape=3, transform=ORDERED), 1 / 2),
    case("above 0", lambda: normal(shape=3, transform=transforms.Ordered(positive=True)), 1 / 48),
    case("against the order", lambda: normal([8, 0], transform=ORDERED), stats.norm.sf(8 / 2**0.5)),
    case(
        "descending, batched",
        lambda: pm.Exponential(
            "x", [[1, 2], [1, 3]], transform=transforms.Ordered(ascending=False)
        ),
        2 / 3 * 3 / 4,
    ),
    case(
        "ordered about an unknown",
        lambda: normal(pm.Normal("mean") + np.arange(2), transform=ORDERED),
        stats.norm.cdf(2**-0.5),
    ),
    case("half a normal", lambda: normal(0, scale(), dims="three", transform=LOG), 1 / 8),
    case("slightly cut", lambda: normal(3.3, shape=300, transform=LOG), stats.norm.cdf(3.3) ** 300),
    case("log twice", lambda: pm.HalfNormal("x", transform=LOG), 2 * stats.norm.sf(1)),
    case("one period", lambda: normal(0, np.pi, transform=transforms.circular), math.erf(2**-0.5)),
    case("flat between bounds", lambda: pm.Flat("x", transform=transforms.Interval(1, 4)), 3),
    case(
        "given data",
        lambda: normal(pm.Normal("y", scale(), observed=2.0), transform=LOG),
        stats.norm.cdf(2),
    ),
    case("own density", lambda: custom(lambda v: -2 * pt.log1p(v), transform=LOG), 1),
    case("own support", lambda: custom(lambda v: only_if(v > 0, -2 * pt.log1p(v))), 1),
    case(
        "own density, vague parameters",
        lambda: custom(
            lambda v, mean, sd: pm.logp(pm.Laplace.dist(mean, sd), v).sum(),
            pm.Normal("mean", 0, 100),
            pm.Gamma("sd", 0.001, 0.001),
            dims="three",
        ),
        1,
    ),
    case(
        "poles at both ends",
        lambda: custom(lambda v: pm.logp(pm.Beta.dist(0.1, 0.1), v), transform=transforms.logodds),
        1,
    ),
    case("far and narrow", lambda: custom(lambda v: -100 * abs(v - 1234), shape=2), 0.02**2),
    case(
        "two modes",
        lambda: custom(lambda v: pt.logaddexp(-((v - 37) ** 2) * 1e4, -(v**2))),
        1.01 * np.pi**0.5,
    ),
    case(
        "own discrete density",
        lambda: custom(lambda k, mu: pm.logp(pm.Poisson.dist(mu), k), 1e3 * scale(), dtype="int64"),
        1,
    ),
    case(
        "zeta",
        lambda: custom(lambda k: only_if(k > 0, -2 * pt.log(k)), dtype="int64"),
        np.pi**2 / 6,
    ),
    case("own slab", lambda: moms.SpikeSlab("x", laplace_slab(np.log(2)), shape=2), 1),
]


def laplace_slab(constant):
    return pm.CustomDist.dist(logp=lambda v: -abs(v) - constant)


@pytest.mark.parametrize(("declare", "mass"), CONSTANTS)
def test_a_prior_has_the_mass_of_its_closed_form(declare, mass):
    assert read(declare) == (pytest.approx(np.log(mass), abs=1e-4), [], {}, {})


@settings(max_examples=12)
@given(st.floats(-1e4, 1e4), st.floats(-4, 4), st.floats(0.3, 30), st.floats(-2, 2))
def test_quadrature_finds_a_truncated_t_wherever_it_lies(centre, log_scale, freedom, cut):
    dist = stats.t(freedom, centre, 10**log_scale)
    lowest = centre + cut * 10**log_scale
    found, _ = quadrature.integrate(
        lambda x: np.where(x > lowest, dist.logpdf(x), -np.inf),
        np.zeros(1),
        quadrature.FAR * np.array([[-1], [1]]),
    )
    assert found.error < 1e-4
    assert found.log == pytest.approx(dist.logsf(lowest), abs=1e-4)


@settings(max_examples=8)
@given(st.lists(st.floats(0.1, 10), min_size=2, max_size=6).map(np.array))
def test_exponentials_arrive_in_order_as_their_rates_say(rates):
    def density(x):
        return np.where(x > 0, np.log(rates) - rates * x, -np.inf)

    reach = quadrature.FAR * np.repeat([[-1], [1]], len(rates), axis=1)
    each, edges = quadrature.integrate(density, np.ones(len(rates)), reach)
    found = quadrature.integrate_in_order(density, each, edges, len(rates), ascending=True)
    assert found.log == pytest.approx(np.log(rates / np.cumsum(rates[::-1])[::-1]).sum(), abs=2e-4)


def log_density_at(model, values):
    (value,) = model.value_vars
    density = ReferenceDensity(model)
    return np.array([density.total({value.name: each}) for each in values])


@pytest.mark.parametrize("eta", [case("1", 1.0, marks=slow), 2.5])
def test_lkj_correlations_have_the_mass_that_a_grid_finds(eta):
    model = build(lambda: pm.LKJCorr("x", n=2, eta=eta))
    grid = np.arange(-8, 8, 0.25)
    heights = log_density_at(model, np.sinh(grid)[:, None]) + np.log(np.cosh(grid) * 0.25)
    assert read_constants(model).log_mass == pytest.approx(logsumexp(heights), abs=1e-4)


def test_the_volume_of_correlation_matrices():
    assert closed_forms.lkj_log_volume(3, 1.0) == pytest.approx(np.log(np.pi**2 / 2))
    assert closed_forms.lkj_log_volume(4, 1.0) == pytest.approx(np.log(32 * np.pi**2 / 27))


def lkj(sd_dist):
    return lambda: pm.LKJCholeskyCov("x", n=3, eta=2.0, sd_dist=sd_dist, compute_corr=False)


def test_lkj_covariances_have_the_mass_that_a_grid_finds():
    model = build(lambda: pm.LKJCholeskyCov("x", n=2, eta=2.0, sd_dist=pm.Exponential.dist(1)))
    # With both SDs at 1, each of density 1 / e, the factor's second row runs along a half circle.
    angles, step = np.linspace(0, np.pi, 40, retstep=True)
    values = np.column_stack([0 * angles, np.cos(angles), np.log(np.sin(angles) + 1e-300)])[1:-1]
    heights = log_density_at(model, values) - values[:, 2] + 2 + np.log(step)
    assert read_constants(model).log_mass == pytest.approx(logsumexp(heights), abs=1e-4)


@slow
def test_only_the_positive_part_of_an_sd_prior_counts():
    half, whole = read(lkj(pm.HalfNormal.dist())), read(lkj(pm.Normal.dist()))
    assert whole.log_mass - half.log_mass == pytest.approx(-np.log(8))
    assert read(lkj(pm.HalfFlat.dist()), improper="x") == half._replace(
        improper={"x": "half-flat[3]"}
    )


@pytest.mark.parametrize(
    "declare",
    [
        case("ICAR", lambda: pm.ICAR("x", W=PATH, sigma=2.0, zero_sum_stdev=0.1)),
        case("CAR", lambda: pm.CAR("x", np.zeros(4), PATH, 0.6, 2.0), marks=slow),
    ],
)
def test_an_autoregression_has_the_mass_of_its_quadratic(declare):
    model, axes = build(declare), np.vstack([np.zeros(4), np.eye(4)])
    values = log_density_at(model, [a + b for a in axes for b in axes]).reshape(5, 5)
    precision = values[:1, 1:] + values[1:, :1] - values[1:, 1:] - values[0, 0]
    mass = values[0, 0] + 4 * LOG_ROOT_2PI - np.linalg.slogdet(precision)[1] / 2
    assert read_constants(model).log_mass == pytest.approx(mass)


@slow
def test_an_observed_car_lacks_the_same_constant():
    def car(**options):
        return read(lambda: pm.CAR("x", np.zeros(4), PATH, 0.6, scale(), **options)).log_mass

    assert car(observed=np.ones(4)) == pytest.approx(car())


def jeffreys(power=1):
    return custom(lambda v: -power * pt.log(v), transform=LOG)


def differences():
    pm.Potential("smooth", -(pt.diff(pm.Flat("x", shape=5), 2) ** 2))


def ordered_children():
    sd = pm.HalfFlat("x")
    pm.Potential("order", only_if(pm.Normal("a", 0, sd) < pm.Normal("b", 0, sd)))


IMPROPER = [
    case("flat", lambda: pm.Flat("x", dims="three"), r"flat\[3\]"),
    case("half-flat", lambda: pm.HalfFlat("x"), "half-flat"),
    case("flat above 0", lambda: pm.Flat("x", transform=LOG), "half-flat"),
    case("flat above 1", lambda: pm.Flat("x", transform=transforms.Interval(1, None)), "custom .*"),
    case("ordered", lambda: pm.Flat("x", shape=2, transform=ORDERED), r"ordered flat\[2\]"),
    case("walk", lambda: pm.GaussianRandomWalk("x", init_dist=pm.Flat.dist(), steps=3), "flat"),
    case("labelled", lambda: pmd.Flat("x", dims=("three",)), r"flat\[3\]"),
    case("derived", lambda: pm.CustomDist("x", dist=lambda size: pm.Flat.dist(size=size)), "flat"),
    case("mixed", lambda: pm.Mixture("x", [0.5] * 2, [pm.Flat.dist(), pm.Normal.dist()]), "cus.*"),
    case(
        "Haldane",
        lambda: custom(lambda v: -pt.log(v * (1 - v)), transform=transforms.logodds),
        "custom .*",
    ),
    case("harmonic", lambda: custom(lambda k: only_if(k > 0, -pt.log(k)), dtype="int64"), "cus.*"),
    case("islands", lambda: pm.ICAR("x", W=np.kron(np.eye(2, dtype=int), PATH)), r"ICAR .*\[8\]"),
    case("penalized differences", differences, "joint .*"),
    case("constrained children", ordered_children, "joint .*"),
]


@pytest.mark.parametrize(("declare", "form"), IMPROPER)
def test_an_improper_prior_has_a_canonical_form(declare, form):
    found = read(declare, "prior", improper="x")
    assert (found.log_mass, found.submodels, list(found.improper)) == (0, [], ["x"])
    assert re.fullmatch(form, found.improper["x"])


def test_improper_priors_share_a_form_only_if_they_are_the_same():
    def form(declare):
        return read(declare, "prior", ["x"]).improper["x"]

    assert (
        form(jeffreys)
        == form(lambda: custom(lambda v: only_if(v > 0, -pt.log(v))))
        == form(lambda: pm.Potential("p", -pt.log(pm.HalfFlat("x"))))
        != form(lambda: jeffreys(2))
    )


def change_points():
    k = pm.DiscreteUniform("k", 1, 30, shape=3)
    pm.Potential("order", only_if(pt.all(pt.diff(k) > 0)))


def repelled():
    k, on = pm.Categorical("k", [0.2, 0.3, 0.5]), pm.Bernoulli("on", 0.5)
    pm.Potential("first", -k * on * 1.0)
    pm.Potential("second", only_if(k + on > 0))
    pm.Normal("child", k)


REPELLED = sum(
    p / 2 * np.exp(-k * on)
    for (k, p), on in itertools.product(enumerate([0.2, 0.3, 0.5]), (0, 1))
    if k + on
)


@pytest.mark.parametrize(
    ("declare", "mass"),
    [
        (change_points, math.comb(30, 3) / 30**3),
        (repelled, REPELLED),
        case("cut", lambda: pm.Potential("p", only_if(normal() > 1)), stats.norm.sf(1)),
        case("made proper", lambda: pm.Potential("p", -abs(pm.Flat("x", shape=3)).sum()), 8),
        case("constant", lambda: pm.Potential("p", pt.constant(2.0)), np.exp(2)),
    ],
)
def test_a_potential_in_the_prior_is_normalized(declare, mass):
    found = read(declare, "prior")
    assert found[:3] == (pytest.approx(np.log(mass), abs=1e-4), [], {})


@slow
def test_tied_variables_make_a_submodel_and_their_constants_count_once():
    with pm.Model() as model:
        data = pm.Normal("data", pm.Normal("unrelated"), observed=1.0)
        x = normal(data, scale(), shape=2, transform=ORDERED, initval=[0.0, 1.0])
        pm.Potential("first", -((x[0] * x[1]) ** 2))
        pm.Potential("second", -((x[0] - pm.Flat("free")) ** 2))
        pm.Potential("fit", -(pm.Normal("child", x, shape=2).sum() ** 2))
        pm.Normal("apart", shape=3, transform=ORDERED)
    roles = {"first": "prior", "second": "prior", "fit": "likelihood"}
    found = read_constants(model, roles)
    (part,) = found.submodels
    assert found == (pytest.approx(-np.log(6)), [part], {}, roles)
    assert not part.observed_RVs
    point = {each.name: np.full(each.type.shape, 0.3) for each in model.value_vars}
    own, whole = (ReferenceDensity(each)(point)["term"] for each in (part, model))
    assert own == {name: whole[name] for name in ("scale", "x", "free", "first", "second")}


def test_a_submodel_starts_where_its_constraints_hold():
    def declare():
        x, k = normal(shape=9), pm.Poisson("k", 3, shape=2)
        pm.Potential("order", only_if(pt.all(pt.diff(x) < 0) & (k[0] < k[1])))

    (part,) = read(declare, "prior").submodels
    start = {rv.name: value for rv, value in part.rvs_to_initial_values.items()}
    assert np.isfinite(ReferenceDensity(part).total(start))


def correlated(mean):
    return custom(lambda v, m: -((v - m) ** 2).sum() - v[0] * v[1] / 4, mean, signature="(n)->(n)")


def test_a_multivariate_density_of_the_users_own_is_left_to_the_sampler():
    (part,) = read(lambda: correlated(pm.Normal("mean", shape=2))).submodels
    assert [each.name for each in part.free_RVs] == ["mean", "x"]


REFUSED = [
    case("flat", lambda: (pm.Flat("x"), pm.HalfFlat("s")), r"improper=\['x', 's'\]"),
    case("potential", lambda: pm.Potential("x", -pm.Normal("a")), "potentials={'x': 'prior'}"),
    case("ordered", lambda: normal([0, 1], scale(), transform=ORDERED), "one and the same prior"),
    case("cut", lambda: normal(pm.Normal("m", 10, 10), transform=LOG), "pm.Truncated"),
    case(
        "a scale left out",
        lambda: custom(lambda v, s: -abs(v) / s - np.log(2), pm.Gamma("s", 0.001, 0.001)),
        "every term",
    ),
    case("ICAR", lambda: pm.ICAR("x", W=PATH, sigma=scale()), "leave that at 1"),
    case("censored", lambda: pm.Censored("x", pm.Normal.dist(), lower=0, upper=None), "point mass"),
    case(
        "clipped",
        lambda: pm.CustomDist("x", dist=lambda size: pm.Normal.dist(size=size).clip(0, 1)),
        "point mass",
    ),
    case("simplex", lambda: pm.Dirichlet("x", np.ones(3), default_transform=None), "no transform"),
    case("chained", lambda: pm.Uniform("x", -3, 3, transform=transforms.circular), "circular"),
    case("minibatch", lambda: normal(scale(), observed=np.ones(2), total_size=9), "total_size"),
    case("flat data", lambda: pm.Flat("x", observed=1.0), "observed"),
    case("slab", lambda: moms.SpikeSlab("x", laplace_slab(0), shape=2), "slab"),
    case("flat ancestor", lambda: correlated(pm.Flat("mean", shape=2)), "'mean' is improper"),
]


@pytest.mark.parametrize(("declare", "cure"), REFUSED)
def test_what_cannot_be_normalized_is_refused_by_name(declare, cure):
    with pytest.raises(ValueError, match=f"'x'.*{cure}|{cure}.*'x'"):
        read(declare)


@pytest.mark.parametrize(
    ("potentials", "improper", "message"),
    [
        ("both", None, "`potentials` must be one of 'likelihood', 'prior'"),
        (["order"], None, "`potentials` must be one of"),
        ({"order": "data"}, None, r"`potentials\['order'\]` must be one of"),
        ({"odrer": "prior"}, None, "Did you mean 'order'"),
        ({}, None, "The Potential 'order'"),
        ("likelihood", "kk", "Did you mean 'k'"),
        ("likelihood", True, "`improper` must be a variable's name"),
        ("likelihood", ["k"], "'k', whose prior is proper"),
    ],
)
def test_the_declarations_are_checked(potentials, improper, message):
    with pytest.raises(ValueError, match=message):
        read(change_points, potentials, improper)


def test_a_constraint_that_nothing_meets_is_refused():
    with pytest.raises(ValueError, match="'never' leaves the prior no mass"):
        read(lambda: pm.Potential("never", only_if(pm.Bernoulli("on", 0.5) > 1)), "prior")


SCALARS = {
    pm.Normal: (1, 2),
    pm.StudentT: (3,),
    pm.Cauchy: (1, 2),
    pm.Laplace: (1, 2),
    pm.Logistic: (1, 2),
    pm.Gumbel: (1, 2),
    pm.Moyal: (1, 2),
    pm.AsymmetricLaplace: (2, 1, 3),
    pm.SkewNormal: (2, 1, 3),
    pm.SkewStudentT: (2, 3),
    pm.HalfNormal: (2,),
    pm.HalfCauchy: (2,),
    pm.HalfStudentT: (3, 2),
    pm.LogNormal: (1, 2),
    pm.Exponential: (2,),
    pm.Gamma: (2, 3),
    pm.InverseGamma: (2, 3),
    pm.Weibull: (2, 3),
    pm.Wald: (2, 3, None, 1),
    pm.Rice: (2, 3),
    pm.Beta: (2, 3),
    pm.Kumaraswamy: (2, 3),
    pm.LogitNormal: (1, 2),
    pm.Uniform: (1, 4),
    pm.Triangular: (1, 4, 2),
    pm.Pareto: (2, 3),
    pm.Interpolated: (np.arange(3.0), np.array([1.0, 3.0, 2.0])),
    pm.VonMises: (1, 2),
    pm.Bernoulli: (0.3,),
    pm.Binomial: (5, 0.3),
    pm.BetaBinomial: (2, 3, 5),
    pm.Categorical: ([0.2, 0.3, 0.5],),
    pm.Geometric: (0.3,),
    pm.HyperGeometric: (10, 4, 5),
    pm.Poisson: (3,),
    pm.NegativeBinomial: (2, 3),
    pm.DiscreteUniform: (2, 7),
    pm.DiscreteWeibull: (0.7, 1.5),
}
LISTED = [case(kind.__name__, functools.partial(kind, "x", *v)) for kind, v in SCALARS.items()] + [
    case("ExGaussian", lambda: pm.ExGaussian("x", 1, 2, nu=3)),
    case("TruncatedNormal", lambda: pm.TruncatedNormal("x", 1, 2, lower=0, upper=2)),
    case("Truncated", lambda: pm.Truncated("x", pm.Gamma.dist(2, 1), 1, 3)),
    case("Truncated count", lambda: pm.Truncated("x", pm.Poisson.dist(2), 1, 5)),
    case("Mixture", lambda: pm.Mixture("x", [0.3, 0.7], pm.Gamma.dist([2, 9], 1))),
    case("Hurdle", lambda: pm.HurdlePoisson("x", 0.3, 2)),
]


@pytest.mark.long
@pytest.mark.parametrize("declare", LISTED)
def test_the_listed_univariate_densities_integrate_to_one(declare):
    model = build(declare)
    assert catalogue.families(model["x"], model) <= catalogue.NORMALIZED
    assert by_quadrature(model).log == pytest.approx(0, abs=1e-5)


def test_the_listed_multivariate_densities_are_scipys():
    cov, x = np.array([[2.0, 0.5], [0.5, 1.0]]), np.array([[0.3, -1.0], [0.5, 2.0]])
    kronecker = stats.multivariate_normal(np.zeros(4), np.kron(cov, cov) + 0.25 * np.eye(4))
    pairs = [
        (pm.MvStudentT.dist(4, mu=x[1], scale=cov), x[0], stats.multivariate_t(x[1], cov, 4)),
        (
            pm.MatrixNormal.dist(0 * x, cov, colcov=3 * cov),
            x,
            stats.matrix_normal(None, cov, 3 * cov),
        ),
        (pm.KroneckerNormal.dist(np.zeros(4), [cov, cov], sigma=0.5), x.ravel(), kronecker),
        (pm.StickBreakingWeights.dist(3.0, 1), np.array([0.2, 0.8]), stats.dirichlet([1, 3])),
    ]
    if PYMC_6:
        pairs.append((pm.Wishart.dist(4, cov), x @ x.T, stats.wishart(4, cov)))
    for dist, value, reference in pairs:
        assert value_of(pm.logp(dist, value)) == pytest.approx(reference.logpdf(value))


def regression_data(family):
    rng = np.random.default_rng(0)
    y = rng.integers(0, 2 if family in ("bernoulli", "binomial") else 4, 40)
    columns = dict(
        y=y + (family in ("weibull", "gamma", "lognormal")),
        x=rng.normal(size=40),
        g=list("abcd") * 10,
    )
    return pd.DataFrame(columns)


@slow
@pytest.mark.parametrize("family", [each.name for each in FAMILIES])
def test_every_family_of_regression_has_a_constant(family):
    options = {"trials": 3} if family == "binomial" else {}
    model = moms.models.regression("y ~ x + (x | g)", regression_data(family), family, **options)
    assert read_constants(model)[1:] == ([], {}, {})


def test_ordinal_cutpoints_have_the_chance_of_being_in_order():
    model = moms.models.regression("y ~ x", regression_data("ordinal"), family="ordinal")
    gaps = stats.multivariate_normal([-0.5, -0.5], 2.5**2 * np.array([[2, -1], [-1, 2]]), seed=0)
    assert read_constants(model).log_mass == pytest.approx(gaps.logcdf([0, 0]), abs=2e-4)


@slow
@pytest.mark.parametrize("select", [True, False])
def test_item_response_models_are_normalized(select):
    answers = np.random.default_rng(0).integers(1, 4, size=(20, 4))
    assert read_constants(moms.models.partial_credit(answers, 2, select=select)) == (0, [], {}, {})


@pytest.mark.parametrize(("kind", "name"), [("ordinal", "answers"), ("gaussian", "scatter")])
def test_a_network_has_no_marginal_likelihood(kind, name):
    data = pd.DataFrame(np.random.default_rng(0).integers(0, 3, (30, 3)), columns=list("abc"))
    with pytest.raises(ValueError, match=f"'{name}'.* no marginal likelihood"):
        read_constants(moms.models.network(data, kind=kind))
