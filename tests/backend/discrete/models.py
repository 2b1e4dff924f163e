"""Small models with discrete unknowns, in the ways that users write them. Data are simulated.

Each says what should become of them: the shape of the sum (states, units), and the number of blocks
of each variable that is left.
"""

import warnings

import numpy as np
import pymc as pm
import pytensor.tensor as pt

import pymc_moms as moms

RNG = np.random.default_rng(0)
X, Y, T = RNG.normal(size=(4, 2)), RNG.normal(size=4), np.arange(40)
VISITS = np.array([[0, 0, 0], [1, 0, 1], [0, 0, 0], [0, 1, 0]])
COUNTS = RNG.poisson(np.where(T < 15, 4, 1))
MODELS = {}


def case(summed, **blocks):
    def register(function):
        def build():
            with pm.Model() as model, warnings.catch_warnings():
                warnings.simplefilter("ignore")  # PyMC announces each imputation.
                function(moms.SpikeSlab("b", pm.Normal.dist(), shape=2))
            return model

        MODELS[function.__name__] = build, summed, blocks

    return register


@case((3, 4))
def classes_by_index(b):
    z = pm.Categorical("z", pm.Dirichlet("w", np.ones(3)), shape=4)
    slopes, sigma = pm.Normal("slopes", shape=(3, 2)), pm.HalfNormal("sigma", shape=3)
    pm.Normal("y", (X * (b + slopes[z])).sum(axis=1), sigma[z], observed=Y)


@case((3, 4))
def classes_by_row_and_column(b):
    z = pm.Categorical("z", logit_p=X @ pm.Normal("gate", shape=(2, 3)))
    means = X @ pt.stack([b, -b, 0 * b], axis=1)
    pm.Normal("y", means[np.arange(4), z], observed=Y)


@case((2, 2))
def classes_of_groups(b):
    z = pm.Bernoulli("z", [0.3, 0.6])
    pm.Poisson("y", pt.exp(X @ b + z[pm.Data("group", [1, 0, 0, 1])]), observed=[1, 0, 3, 2])


@case((3, 4))
def one_hot(b):
    z = pm.Categorical("z", [0.2, 0.3, 0.5], shape=4)
    design = pt.concatenate([pt.eye(3)[z][:, 1:], X], axis=1)
    pm.Normal("y", design @ pt.concatenate([b, b**2]), observed=Y)


@case((2, 4))
def categorical_answers(b):
    z = pm.Bernoulli("z", pm.math.invlogit(X @ b))
    table = pm.Dirichlet("table", np.ones((2, 3, 2)))
    pm.Categorical("y", table[z], observed=VISITS)


@case((2, 4))
def multivariate_classes(b):
    z, scale = pm.Bernoulli("z", 0.4, shape=4), pm.HalfNormal("scale")
    pm.MvNormal("y", pt.stack([b, -b])[z], scale * np.array([[1, 0.3], [0.3, 1]]), observed=X)


@case((2, 4))
def occupancy(b):
    z = pm.Bernoulli("z", logit_p=X @ b)
    pm.Bernoulli("y", z[:, None] * pm.Beta("p", 2, 2), observed=VISITS)


@case((2, 4))
def zero_inflation(b):
    pm.Poisson("y", pm.Bernoulli("z", 0.6, shape=4) * pt.exp(X @ b), observed=[0, 2, 0, 1])


@case((2, 4))
def a_parameter_out_of_range(b):
    z = pm.Bernoulli("z", 0.5, shape=4)
    pm.Normal("y", X @ b, 1 + z * X[:, 0] * 2, observed=Y)


@case((4, 4))
def bounds_by_element(b):
    z = pm.Binomial("z", [1, 3, 2, 2], pm.math.invlogit(X @ b))
    pm.Binomial("y", z, pm.Beta("p", 2, 2), observed=[0, 1, 2, 0])


@case((2, 4))
def a_matrix_of_them(b):
    pm.Normal("y", (pm.Bernoulli("z", 0.4, shape=(2, 2)) * b).T.ravel(), observed=Y)


@case((6, 3))
def two_missing_in_a_row(b):
    first = pm.Bernoulli("first", pm.Beta("p", 2, 2), observed=[1, np.nan, np.nan, 0])
    second = pm.Categorical("second", [0.2, 0.3, 0.5], observed=[np.nan, np.nan, 2, 0])
    pm.Normal("y", b[0] * first + b[1] * pt.eq(second, 1), observed=Y)


@case((2, 2))
def placed_in_a_design(b):
    design = pt.set_subtensor(pt.as_tensor(X)[[0, 3], 1], pm.Bernoulli("z", 0.5, shape=2))
    pm.Bernoulli("y", logit_p=design @ b, observed=[0, 1, 1, 0])


@case((3, 1))
def a_choice_of_model(b):
    pm.Normal(
        "y", X @ b, pm.HalfNormal("s", shape=3)[pm.Categorical("z", np.ones(3) / 3)], observed=Y
    )


@case((39, 1))
def change_point(b):
    at = pm.DiscreteUniform("at", 1, 39)
    pm.Poisson(
        "y",
        pt.switch(at > T, pm.Exponential("r", 1), pt.exp(b[0] + b[1] * T / 40)),
        observed=COUNTS,
    )


@case((39, 1))
def change_point_in_shuffled_rows(b):
    at = pm.Categorical("at", logit_p=pm.Normal("tilt") * np.linspace(0, 1, 39))
    pm.Poisson("y", pt.exp(b[(at < T * 7 % 40).astype(int)]), observed=COUNTS)


@case((55, 1))
def two_change_points(b):
    at = pm.DiscreteUniform("at", 10, 20, shape=2, initval=[12, 16])
    pm.Potential("order", pt.switch(at[0] < at[1], 0, -np.inf))
    rates = pt.exp(pt.concatenate([b, [0.5]]))
    pm.Poisson("y", rates[(at[:, None] <= T).sum(axis=0)], observed=COUNTS)


@case((10, 1))
def one_change_after_another(b):
    first = pm.DiscreteUniform("first", 12, 15)
    second = pm.DiscreteUniform("second", first + 1, 16)
    pm.Poisson("y", pt.exp(b[0] * (first <= T) + b[1] * (second <= T)), observed=COUNTS)


@case((39, 1))
def broken_stick(b):
    bent = pt.maximum(T - pm.DiscreteUniform("at", 1, 39), 0) / 40
    pm.Poisson("y", pt.exp(b[0] + b[1] * bent), observed=COUNTS)


@case((2, 1))
def a_check_in_an_unused_branch(b):
    k, scale = pm.Bernoulli("k", 0.5), pm.HalfNormal("scale")
    either = pm.logp(pm.Normal.dist(X @ b, k * scale), Y), pm.logp(pm.Normal.dist(), Y)
    pm.Potential("y", pt.switch(k, *either))


@case((2, 4))
def in_a_mixture(b):
    rate = pt.exp(X @ b + pm.Bernoulli("z", 0.5, shape=4))
    pm.ZeroInflatedPoisson("y", pm.Beta("psi", 2, 2), rate, observed=[0, 2, 0, 1])


@case((3, 4))
def set_at_an_index(b):
    z = pm.Categorical("z", [0.2, 0.3, 0.5], shape=4)
    pm.Normal("y", pt.extra_ops.to_one_hot(z, 3)[:, 1:] @ b, observed=Y)


@case((16, 1))
def two_scalars_in_one_index(b):
    first, second = pm.DiscreteUniform("first", 12, 15), pm.DiscreteUniform("second", 21, 24)
    period = (first <= T).astype(int) + (second <= T)
    pm.Poisson("y", pt.exp(pt.concatenate([b, [0.5]]))[period], observed=COUNTS)


@case(None, j=1, k=1)
def an_index_that_may_overflow(b):
    j, k = pm.Bernoulli("j", 0.5, initval=0), pm.Poisson("k", 1)
    pm.Potential("inside", pt.switch(j + k < 4, 0, -np.inf))
    pm.Normal("y", (X @ b)[j + k], observed=1.0)


@case((2, 4), none=0)
def an_empty_variable(b):
    pm.Poisson("none", 1, shape=0)
    pm.Normal("y", b[pm.Bernoulli("z", 0.5, shape=4)], observed=Y)


@case(None, n=1)
def a_truncated_count(b):
    n = pm.Truncated("n", pm.Poisson.dist(pt.exp(X @ b)), lower=1)
    pm.Normal("y", n, observed=Y)


@case(None, n=1)
def latent_counts(b):
    n = pm.Poisson("n", pt.exp(X @ b), initval=np.full(4, 2))
    pm.Binomial("y", n[:, None], pm.Beta("p", 2, 2), observed=VISITS)


@case((2, 4), n=1)
def counts_and_classes(b):
    n, z = pm.Poisson("n", 2, shape=4), pm.Bernoulli("z", 0.4, shape=4)
    pm.Normal("y", b[z] * n, observed=Y)


@case(None, z=2)
def hidden_ring(b):
    z = pm.Bernoulli("z", 0.5, shape=40)
    pm.Potential("sticky", pt.eq(z, z[T - 1]) * 1.5)
    pm.Poisson("y", pt.exp(b[z]), observed=COUNTS)


@case(None, z=20)
def all_in_every_row(b):
    z = pm.Bernoulli("z", 0.5, shape=20)
    pm.Normal("y", X @ b + np.sin(np.arange(80)).reshape(4, 20) @ z, observed=Y)


@case(None, n=1, z=1)
def a_sum_would_tie_the_counts(b):
    n = pm.Poisson("n", 3, shape=40)
    pm.Normal("y", b[pm.Bernoulli("z", 0.5)] * n, observed=COUNTS)


@case(None, z=1)
def in_a_slab(b):
    z = pm.Bernoulli("z", 0.5, shape=2)
    c = moms.SpikeSlab("c", pm.Normal.dist(0, 1 + z), 0.3 + 0.4 * z, initval=[0.5, 0.0])
    pm.Normal("y", X @ (b + c), observed=Y)


@case(None, at=1)
def in_a_slice(b):
    at = pm.DiscreteUniform("at", 1, 3)
    pm.Normal("y", (X @ b)[:at].sum(), observed=Y)


@case(None, z=4)
def through_an_unknown_operation(b):
    pm.Normal("y", X @ b + pt.sort(pm.Bernoulli("z", 0.5, shape=4)), observed=Y)
