"""The ANOVA prior with dense matrices and Gauss-Legendre rules, apart from the package's code."""

import itertools

import numpy as np
import pandas as pd
from scipy import stats
from scipy.special import logsumexp


def repeated(factors=2, subjects=12, seed=1, levels=2, trials=1):
    """Simulated: factors A, B, ... within subjects, with effects of A and A:B."""
    rng, names = np.random.default_rng(seed), list("ABCDEF"[:factors])
    cells = itertools.product(range(subjects), *[range(levels)] * factors, range(trials))
    data = pd.DataFrame(cells, columns=["subject", *names, "trial"])
    y = rng.normal(size=subjects)[data.subject] + rng.normal(size=len(data)) + 0.6 * data.A
    y += 0.4 * data.A * data[names[1 % factors]]
    for name in names:
        y += rng.normal(0, 0.4, (subjects, levels))[data.subject, data[name]]
    return data.assign(y=y, **{name: name.lower() + data[name].astype(str) for name in names})


def columns(data, term, random=()):
    found = np.ones((len(data), 1))
    for name in term.split(":"):
        if data[name].dtype.kind == "f":
            part = (data[[name]] - data[name].mean()).to_numpy()
        else:
            part = pd.get_dummies(data[name]).to_numpy(float)
            if name not in random:
                part = part @ np.linalg.eigh(np.eye(part.shape[1]) - 1 / part.shape[1])[1][:, 1:]
        found = np.einsum("ia,ib->iab", found, part).reshape(len(data), -1)
    return found


def kernels(data, terms, random=(), scales=None):
    """What each g multiplies in the covariance of the rows, if it is InverseGamma(1/2, 1/2)."""
    found, slopes = [], []
    for term in terms:
        X, names = columns(data, term, random), term.split(":")
        if any(data[name].dtype.kind == "f" for name in names):
            slopes.append(X - X.mean(axis=0))
        else:
            r = (scales or {}).get(term, 1.0 if set(names) & set(random) else 0.5)
            found.append(r**2 * X @ X.T)
    if slopes:
        X = np.hstack(slopes)
        found.append(len(X) * X @ np.linalg.pinv(X) / 8)
    return found


def _grid(data, terms, random, scales, nodes):
    """The log integrand and the covariance at each node. g is 1 / z² for a half-normal z."""
    t, w = np.polynomial.legendre.leggauss(nodes)
    z = 5.5 * (0.5 * t + 0.5) ** 3
    log_w = np.log(w * 8.25 * (0.5 * t + 0.5) ** 2 * np.sqrt(2 / np.pi)) - 0.5 * z**2
    n, parts = len(data), np.array(kernels(data, terms, random, scales))
    basis = np.linalg.eigh(np.eye(n) - 1 / n)[1][:, 1:]
    y, parts = basis.T @ data["y"].to_numpy(), basis.T @ parts @ basis
    # The first g needs no factorization of its own: it shifts eigenvalues.
    for index in map(list, itertools.product(range(nodes), repeat=len(parts) - 1)):
        rest = np.eye(n - 1) + np.tensordot(z[index] ** -2.0, parts[1:], 1)
        values, vectors = np.linalg.eigh(rest)
        if values[0] < 0.5:
            continue  # Rounding, at a g with no mass.
        white = vectors / np.sqrt(values)
        gains, turn = np.linalg.eigh(white.T @ parts[0] @ white)
        gains = np.where(gains > 1e-12 * gains[-1], gains, 0)
        variances, rotated = 1 + np.outer(z**-2.0, gains), turn.T @ white.T @ y
        log_det = np.log(values).sum() + np.log(variances).sum(axis=1)
        squares = (rotated**2 / variances).sum(axis=1)
        log_mass = (
            log_w + log_w[index].sum() - 0.5 * (log_det + (n - 1) * np.log(squares / (y @ y)))
        )
        solved = (rotated / variances) @ (basis @ white @ turn).T
        yield log_mass, solved * z[:, None] ** -2.0, squares / (n - 3)


def log_bf(data, terms, random=(), scales=None, nodes=30):
    """Against the intercept alone."""
    if not terms:
        return 0.0
    return logsumexp([each[0] for each in _grid(data, terms, random, scales, nodes)])


def posterior_means(data, terms, random=(), nodes=30):
    """Of the first term's effect on each row, and of σ²."""
    log_mass, solved, variance = map(np.concatenate, zip(*_grid(data, terms, random, None, nodes)))
    weights = np.exp(log_mass - logsumexp(log_mass))
    return kernels(data, terms, random)[0] @ (weights @ solved), weights @ variance


def sampled_log_bf(data, terms, random, points=40_000):
    """With its error, by adaptive importance sampling. The terms must be orthogonal."""
    rng, n, parts = np.random.default_rng(0), len(data), np.array(kernels(data, terms, random))
    basis = np.linalg.eigh(np.eye(n) - 1 / n)[1][:, 1:]
    mixed = basis.T @ np.tensordot(rng.random(len(parts)), parts, 1) @ basis
    basis = basis @ np.linalg.eigh(mixed)[1]
    y, parts = basis.T @ data["y"].to_numpy(), basis.T @ parts @ basis
    gains = np.einsum("kii->ki", parts)
    np.testing.assert_allclose(parts, gains[:, None] * np.eye(n - 1), atol=1e-6)
    gains = np.where(gains > 1e-6, gains, 0)

    centre, shape = np.zeros(len(parts)), np.eye(len(parts))
    for step in range(10):
        proposal = stats.multivariate_t(centre, shape, df=5)
        log_g = proposal.rvs(points, rng).clip(-100, 100)
        variances = 1 + np.exp(log_g) @ gains
        squares = (y**2 / variances).sum(axis=1) / (y @ y)
        log_w = (stats.invgamma.logpdf(np.exp(log_g), 0.5, scale=0.5) + log_g).sum(axis=1)
        log_w -= 0.5 * (np.log(variances).sum(axis=1) + (n - 1) * np.log(squares))
        log_w -= proposal.logpdf(log_g)
        weights = np.exp((log_w - log_w.max()) * min(0.1 * 2**step, 1))
        centre, shape = weights @ log_g / weights.sum(), np.cov(log_g.T, aweights=weights)
    return logsumexp(log_w) - np.log(points), weights.std() / weights.mean() / np.sqrt(points)
