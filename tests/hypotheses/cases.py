"""Hypotheses whose Bayes factors are known, for each of several designs.

A case is the text, its rival, the prior probability, and the log Bayes factor.
"""

import numpy as np
import pymc as pm
from scipy import stats
from scipy.special import logsumexp

import pymc_moms as moms
from tests.checks import assert_within
from tests.hypotheses.quadrature import ALL, AT_ZERO, DOWN, UP, log_bf


def check(fit, cases, slack=0.005, largest=0.15, **options):
    for text, against, prior, truth in cases:
        found = moms.hypothesis(fit, text, against=against, random_seed=1, **options)
        assert found["log_bf_mcse"] < largest, text
        assert_within(found["log_bf"], truth, found["log_bf_mcse"], slack)
        assert_within(found["prior"], prior, prior * max(found["log_bf_mcse"], 0.03))


def one_way(design):
    mass, whole, zero = design.mass, design.mass(ALL, ALL), design.log_density_at_zero()
    rising, falling = mass(UP, UP), mass(DOWN, DOWN)
    mixed = [mass(UP, DOWN), mass(DOWN, UP)]
    narrow = stats.cauchy(scale=np.sqrt(0.5)).cdf(0.2) * 2 - 1
    near, far = mass((-0.2, 0.2), ALL), [mass((0.2, np.inf), ALL), mass((-np.inf, -0.2), ALL)]
    close = 0.5 + narrow / 2
    return [
        ("g[c] > g[b] > g[a]", None, 1 / 12, log_bf([rising], [falling, *mixed, 0], 1 / 12)),
        ("g[c] <= g[b] <= g[a]", None, 7 / 12, log_bf([falling, 0], [rising, *mixed], 7 / 12)),
        ("g[c] < g[b] < g[a]", "g[a] = g[b] = g[c]", 1 / 12, falling + np.log(6)),
        ("g[a] = g[b] != 0", "g[a] != g[b]", 0, mass(AT_ZERO, ALL) - whole - zero),
        (
            "g[a] = g[b] < g[c]",
            "g[a] < g[b] < g[c]",
            0,
            mass(AT_ZERO, UP) - zero - rising - np.log(3),
        ),
        ("abs(g[b] - g[a]) < 0.2 * sigma", None, close, log_bf([near, 0], far, close)),
    ]


def two_slopes(design):
    mass, shape = design.mass, design.shape([0, 1])
    both_up = 0.25 + np.arcsin(shape[0, 1] / np.sqrt(np.prod(np.diag(shape)))) / (2 * np.pi)
    without_a, others = [0, mass(b=ALL)], [0, mass(a=ALL), mass(b=ALL)]
    up, down = [mass(a=UP), mass(UP, ALL)], [mass(a=DOWN), mass(DOWN, ALL)]
    others += [mass(DOWN, ALL), mass(UP, DOWN)]
    return [
        ("a > 0", None, 1 / 4, log_bf(up, down + without_a, 1 / 4)),
        ("a < 0", None, 1 / 4, log_bf(down, up + without_a, 1 / 4)),
        ("a >= 0", None, 3 / 4, log_bf(up + without_a, down, 3 / 4)),
        ("a > 0 & b > 0", None, both_up / 4, log_bf([mass(UP, UP)], others, both_up / 4)),
        ("a = 0", None, 1 / 2, log_bf(without_a, up + down, 1 / 2)),
    ]


def spikes(slab, observed):
    """Two means a and b, each in or out, and each observed once with the SD 0.25."""
    with pm.Model(coords={"mean": ["a", "b"]}) as model:
        beta = moms.SpikeSlab("beta", slab, dims="mean")
        pm.Deterministic("gap", beta[0] - beta[1])
        pm.Normal("y", beta, 0.25, observed=observed)
    return model


def of_spikes(slab, observed):
    """The cases of `spikes`, for a SciPy slab that is symmetric about 0."""
    x = (np.arange(-8000, 8000) + 0.5) * (step := 0.001)
    a, b = (
        slab.logpdf(x)
        + stats.norm(y, 0.25).logpdf(x)
        - stats.norm(y, 0.25).logpdf(0)
        + np.log(step)
        for y in observed
    )
    A, B, is_near = logsumexp(a), logsumexp(b), np.abs(x) < 0.1
    # Within one cell of the grid, either is the larger half of the time.
    below = [
        np.logaddexp(np.logaddexp.accumulate(v), np.r_[-np.inf, np.logaddexp.accumulate(v)[:-1]])
        for v in (a, b)
    ]
    larger = [logsumexp(a + below[1]) - np.log(2), logsumexp(a[x > 0]), logsumexp(b[x < 0])]
    smaller = [logsumexp(b + below[0]) - np.log(2), logsumexp(a[x < 0]), logsumexp(b[x > 0])]
    near = 0.5 + slab.cdf(0.1) - 0.5
    equal = logsumexp(a + b) - np.log(step) - logsumexp(2 * slab.logpdf(x) + np.log(step))
    return [
        ("a > b", None, 3 / 8, log_bf(larger, [*smaller, 0], 3 / 8)),
        ("gap < 0", None, 3 / 8, log_bf(smaller, [*larger, 0], 3 / 8)),
        ("a <= b", None, 5 / 8, log_bf([*smaller, 0], larger, 5 / 8)),
        ("-0.1 < a < 0.1", None, near, log_bf([0, *a[is_near]], a[~is_near], near)),
        ("a - b = 0", None, 1 / 4, log_bf([0], [A, B, A + B], 1 / 4)),
        ("a - b = 0 & a <= 0", None, 1 / 4, log_bf([0], [A, B, A + B], 1 / 4)),
        ("a = b != 0", None, 0, equal - logsumexp([0, A, B, A + B]) + np.log(4)),
    ]


def normal_means(observed):
    with pm.Model() as model:
        pm.Normal("y", pm.Normal("mu", shape=len(observed)), 0.5, observed=observed)
    return model


def of_normal_means(observed):
    """The cases of `normal_means`. An order's probability is a nested sum along a grid."""
    mean, sd, count = 0.8 * np.asarray(observed), np.sqrt(0.2), len(observed)
    x, below = np.linspace(-12, 12, 48001), np.zeros(48001)
    for each in mean:
        cells = below + stats.norm(each, sd).logpdf(x) + np.log(x[1] - x[0])
        through = np.logaddexp.accumulate(cells)
        below = np.logaddexp(through, np.r_[-np.inf, through[:-1]]) - np.log(2)
    prior = 1 / np.prod(np.arange(1.0, count + 1))
    gap, before = stats.norm(mean[-1] - mean[0], sd * np.sqrt(2)), stats.norm(0, np.sqrt(2))
    order, last = " < ".join(f"mu[{j}]" for j in range(count)), f"mu[{count - 1}]"
    rest = np.log(-np.expm1(through[-1]))
    return [
        (order, None, prior, log_bf([through[-1]], [rest], prior)),
        (f"{last} > mu[0]", None, 0.5, gap.logsf(0) - gap.logcdf(0)),
        (f"{last} - mu[0] = 0", None, 0, gap.logpdf(0) - before.logpdf(0)),
    ]
