"""The exact posterior over Gaussian mixed models, apart from the code under test.

Given the variance parameters, the coefficients are integrated out in closed form. The variance
parameters are then integrated by quasi-Monte Carlo, to about 0.005 in the log.
"""

import itertools

import numpy as np
import pandas as pd
from scipy import optimize, special, stats

SLACK = 0.02
"""A bound on the error of a log Bayes factor found here."""


def dummies(codes, column=1.0):
    """The columns of a random intercept, or of the slope of a standardized `column`."""
    codes = pd.factorize(np.asarray(codes))[0]
    return np.eye(codes.max() + 1)[codes] * np.reshape(np.asarray(column), (-1, 1))


def standardized(x):
    return np.asarray((x - np.mean(x)) / np.std(x))


def _integrate(log_density, size, power):
    """The log integral over the whole space, by Sobol points under a t that is fitted in turns."""
    start = optimize.minimize(lambda v: -log_density(v[None])[0], np.full(size, -1.0))
    mean, root = start.x, np.linalg.cholesky(start.hess_inv + 1e-3 * np.eye(size))
    for each in (9, 9, 10, power):
        unit = stats.t.ppf(stats.qmc.Sobol(size, seed=each).random_base2(each), 4)
        points = mean + unit @ root.T
        parts = np.array_split(points, len(points) // 256)
        logs = np.concatenate([log_density(part) for part in parts])
        logs += np.log(np.diag(root)).sum() - stats.t.logpdf(unit, 4).sum(axis=1)
        weights = special.softmax(logs)
        mean, covariance = weights @ points, np.atleast_2d(np.cov(points.T, aweights=weights))
        root = np.linalg.cholesky(covariance)
    assert 1 / (weights @ weights) > 0.1 * len(weights)
    return special.logsumexp(logs) - np.log(len(logs))


def _log_evidence(y, fixed, random, scales, pair, eta, power):
    """Of one model under the default priors. `pair` has the positions of two correlated terms."""
    n, y = len(y), standardized(y)
    X = np.column_stack([np.zeros((n, 0)), *fixed])
    X = np.linalg.qr(X - X.mean(axis=0))[0]
    blocks = [np.full((n, 1), 10.0), X, *random]
    Z, edges = np.hstack(blocks), np.cumsum([each.shape[1] for each in blocks])
    gram, cross, sds = Z.T @ Z, Z.T @ y, slice(1, 1 + len(random))

    def log_density(v):
        outside = np.abs(v).max(axis=1) > 14
        v = np.clip(v, -14, 14)
        sigma, total = np.exp(v[:, 0]), stats.norm.logpdf(v[:, 0], 0, 5)
        total += (stats.halfcauchy.logpdf(np.exp(v[:, sds]), 0, scales) + v[:, sds]).sum(axis=1)
        g = np.ones(len(v))
        if fixed:  # The JZS prior: g / n is InverseGamma(1/2, 1/2).
            g = np.exp(2 * v[:, sds.stop])
            total += stats.invgamma.logpdf(g, 0.5, scale=0.5) + np.log(2 * g)
        by_block = np.column_stack([np.ones(len(v)), sigma * np.sqrt(n * g), np.exp(v[:, sds])])
        root = np.repeat(by_block, np.diff(edges, prepend=0), axis=1)[:, None] * np.eye(len(gram))
        if pair:
            first, second = (np.arange(edges[j + 1], edges[j + 2]) for j in pair)
            share = special.expit(v[:, -1:])
            total += (stats.beta.logpdf(share, eta, eta) + np.log(share * (1 - share)))[:, 0]
            root[:, second, first] = root[:, second, second] * (2 * share - 1)
            root[:, second, second] *= np.sqrt(4 * share * (1 - share))
        root /= sigma[:, None, None]
        inner = root.transpose(0, 2, 1) @ gram @ root
        ridge = 1 + 1e-13 * np.einsum("vii->vi", inner)
        factor = np.linalg.cholesky(inner + ridge[:, None] * np.eye(len(gram)))
        explained = (np.linalg.solve(factor, (cross @ root)[..., None]) ** 2).sum(axis=(1, 2))
        total -= n * v[:, 0] + np.log(np.einsum("vii->vi", factor)).sum(axis=1)
        return total - 0.5 * np.abs(n - explained) / sigma**2 - 1e6 * outside

    return _integrate(log_density, 1 + len(random) + bool(fixed) + bool(pair), power)


def exact_table(y, fixed, random, requires=(), correlated=(), eta=2, power=12):
    """Each term's prior, pip and log_bf, if all the allowed models are equally probable.

    `fixed` and `random` map names to columns, and `requires` has (child, parent) pairs.
    """
    names, models, logs = [*fixed, *random], [], []
    for flags in itertools.product([False, True], repeat=len(names)):
        inside = list(itertools.compress(names, flags))
        if all(parent in inside for child, parent in requires if child in inside):
            own = [name for name in inside if name in random]
            scales = [1.0 if name.startswith("s(") else 2.5 for name in own]
            pair = [own.index(name) for name in correlated] if {*correlated} <= {*own} else []
            columns = [fixed[name] for name in inside if name in fixed], [random[n] for n in own]
            logs.append(_log_evidence(y, *columns, scales, pair, eta, power))
            models.append(flags)
    logs, models = np.array(logs), np.array(models)
    odds = np.array([special.logsumexp(logs[m]) - special.logsumexp(logs[~m]) for m in models.T])
    prior = models.mean(axis=0)
    table = {"prior": prior, "pip": special.expit(odds), "log_bf": odds - special.logit(prior)}
    return pd.DataFrame(table, names)
