"""Answers found another way: brute force, quadrature, exact arithmetic, importance sampling."""

import itertools
import math
from fractions import Fraction

import numpy as np
import pandas as pd
from hypothesis import strategies as st
from scipy import stats
from scipy.special import betaln, logsumexp

import pymc_moms as moms


def all_models(count):
    return np.array(list(itertools.product([False, True], repeat=count)))


def brute_prior(count, inclusion=0.5, requires=None, always=(), never=(), max_size=None):
    """Every model of terms 0, 1, ..., and its prior: the unrestricted one, conditioned."""
    models, weights = all_models(count), []
    free = [t for t in range(count) if t not in always and t not in never]
    for model in models:
        if isinstance(inclusion, moms.BetaBinomial):
            size = model[free].sum()
            weight = math.exp(betaln(inclusion.a + size, inclusion.b + len(free) - size))
        else:
            chance = np.broadcast_to(inclusion, count)
            weight = np.where(model, chance, 1 - chance)[free].prod()
        allowed = model[list(always)].all() and not model[list(never)].any()
        allowed &= all(
            model[parents].all() for child, parents in (requires or {}).items() if model[child]
        )
        weights.append(weight * (allowed and (max_size is None or model.sum() <= max_size)))
    return models, np.array(weights) / sum(weights)


@st.composite
def spaces(draw, most=6):
    """Each coefficient's term, and restrictions on the terms that leave some model possible."""
    count = draw(st.integers(2, most))
    term = np.repeat(
        np.arange(count), draw(st.lists(st.sampled_from([1, 1, 2]), min_size=count, max_size=count))
    )
    order = draw(st.permutations(range(count)))
    requires = {
        order[k]: draw(st.lists(st.sampled_from(order[:k]), max_size=2, unique=True))
        for k in range(1, count)
    }
    chances = st.floats(0.1, 0.9)
    inclusion = draw(
        chances
        | st.builds(moms.BetaBinomial, st.floats(0.5, 3), st.floats(0.5, 3))
        | st.lists(chances, min_size=count, max_size=count).map(np.array)
    )
    always = list(order[: draw(st.integers(0, 1))])
    never = list(order[2:][-1:]) if draw(st.booleans()) else []
    max_size = draw(st.none() | st.integers(len(always) + 1, count))
    return term, {
        "inclusion": inclusion,
        "requires": requires,
        "always": always,
        "never": never,
        "max_size": max_size,
    }


def as_arguments(term, prior):
    """The same space as a user would give it."""

    def names(terms):
        return [f"t{t}" for t in terms]

    inclusion = prior["inclusion"]
    return {
        "inclusion": inclusion[term] if isinstance(inclusion, np.ndarray) else inclusion,
        "groups": names(term),
        "requires": {f"t{child}": names(parents) for child, parents in prior["requires"].items()},
        "always": names(prior["always"]),
        "never": names(prior["never"]),
        "max_size": prior["max_size"],
    }


def _least_squares(X, y, weights, rational):
    """Slopes, the diagonal of (X'X)⁻¹, and the residual and total sums of squares."""
    number = Fraction if rational else float
    table = np.array(
        [[number(v) for v in row] for row in np.column_stack([X, y])], object if rational else float
    )
    weights = np.array([number(w) for w in weights], table.dtype)
    table = table - weights @ table / weights.sum()
    products = table.T @ (table * weights[:, None])

    def solve(chosen):
        k = len(chosen)
        work = np.hstack(
            [products[np.ix_(chosen, [*chosen, -1])], np.eye(k, dtype=int).astype(table.dtype)]
        )
        for i in range(k):
            work[i] = work[i] / work[i, i]
            for j in set(range(k)) - {i}:
                work[j] = work[j] - work[j, i] * work[i]
        residual = products[-1, -1] - products[-1, chosen] @ work[:, k]
        return (
            work[:, k].astype(float),
            np.diag(work[:, k + 1 :]).astype(float),
            float(residual),
            float(products[-1, -1]),
        )

    return solve


def linear_posterior(
    X, y, g="jzs", scale=1.0, a=3.0, weights=None, models=None, prior=None, rational=False
):
    """Inclusion probabilities, means and SDs, by a dense grid over g in every model."""
    X, y = np.asarray(X, float), np.asarray(y, float)
    n, p = X.shape
    if models is None:
        models, prior = brute_prior(p)
    grid = np.exp(np.linspace(-25, 90, 3000)) if isinstance(g, str) else np.array([g], float)
    spread = n if g == "hyper-g/n" else 1
    log_prior = np.log(grid) + (
        stats.invgamma.logpdf(grid, 0.5, scale=n * scale**2 / 2)
        if g == "jzs"
        else -a / 2 * np.log1p(grid / spread)
    )
    log_prior -= logsumexp(log_prior)
    solve = _least_squares(X, y, np.ones(n) if weights is None else weights, rational)
    models, prior = models[prior > 0], prior[prior > 0]
    evidence, means, variances = (
        np.zeros(len(models)),
        np.zeros(models.shape),
        np.zeros(models.shape),
    )
    for m, model in enumerate(models):
        chosen = list(np.flatnonzero(model))
        slopes, inverse, residual, total = solve(chosen)
        joint = (
            log_prior
            + (n - 1 - len(chosen)) / 2 * np.log1p(grid)
            - (n - 1) / 2 * np.log1p(grid * residual / total)
        )
        evidence[m] = logsumexp(joint)
        share, lost = np.exp(joint - evidence[m]), 1 / (1 + grid)
        error = share @ ((1 - lost) * (residual + lost * (total - residual))) / (n - 3)
        means[m, chosen] = (1 - share @ lost) * slopes
        variances[m, chosen] = error * inverse + share @ (lost - share @ lost) ** 2 * slopes**2
    posterior = np.exp(evidence + np.log(prior) - logsumexp(evidence + np.log(prior)))
    mean = posterior @ means
    table = pd.DataFrame(
        {
            "prior": prior @ models,
            "pip": posterior @ models,
            "mean": mean,
            "sd": np.sqrt(posterior @ (variances + (means - mean) ** 2)),
        }
    )
    return table, models, posterior, evidence


def importance_posterior(log_joint, count, others, models=None, prior=None, draws=20_000):
    """Inclusion probabilities and their errors, from each model's evidence by importance sampling.

    `log_joint(beta, rest)` takes rows of coefficients, with 0 for the excluded, and rows of
    `others` unconstrained parameters. It includes all priors but the one over models.
    """
    from scipy.optimize import minimize

    if models is None:
        models, prior = brute_prior(count)
    rng, evidence, errors = np.random.default_rng(0), [], []
    for model in models[prior > 0]:

        def density(values, model=model):
            values = np.atleast_2d(values)
            beta = np.zeros((len(values), count))
            beta[:, model] = values[:, others:]
            return log_joint(beta, values[:, :others])

        mode = minimize(lambda v: -density(v)[0], np.full(others + model.sum(), 0.1)).x
        steps = 1e-3 * np.eye(len(mode))
        curvature = [
            [
                density([mode + a + b, mode + a - b, mode - a + b, mode - a - b])
                @ [-1, 1, 1, -1]
                / 4e-6
                for a in steps
            ]
            for b in steps
        ]
        proposal = stats.multivariate_t(mode, 1.2 * np.linalg.inv(curvature), df=5, seed=rng)
        values = proposal.rvs(draws).reshape(draws, -1)
        with np.errstate(all="ignore"):
            weights = np.nan_to_num(
                density(values) - proposal.logpdf(values), nan=-np.inf, neginf=-np.inf
            )
        evidence.append(logsumexp(weights))
        errors.append(np.exp(weights - evidence[-1]).std() * draws**0.5)
    posterior = np.exp(np.array(evidence) - max(evidence)) * prior[prior > 0]
    return posterior @ models[prior > 0] / posterior.sum(), max(errors)


def logistic_evidence(X, y):
    """By Laplace's approximation, up to a constant: N(0, 1) slopes and a N(0, 2.5²) intercept."""
    design, precision = np.c_[np.ones(len(y)), X], np.r_[2.5**-2, np.ones(X.shape[1])]
    mode = np.zeros(len(precision))
    for _ in range(10):
        chance = 1 / (1 + np.exp(-design @ mode))
        hessian = (design.T * chance * (1 - chance)) @ design + np.diag(precision)
        mode += np.linalg.solve(hessian, design.T @ (y - chance) - precision * mode)
    fit = y @ design @ mode - np.logaddexp(0, design @ mode).sum()
    return fit - 0.5 * (precision @ mode**2 + np.linalg.slogdet(hessian)[1])
