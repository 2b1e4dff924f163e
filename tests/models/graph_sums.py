"""A network's posterior as a sum over all its graphs, each integrated by importance sampling.

The densities are written from the manual's formulas. The Gaussian one is integrated over the
variances, so it needs none of the model's Jacobian.
"""

import itertools
from typing import NamedTuple

import numpy as np
from scipy import optimize, stats
from scipy.special import expit, log_expit, log_softmax, logsumexp, softmax


class Sum(NamedTuple):
    pip: np.ndarray
    error: np.ndarray
    mean: np.ndarray
    log_odds: np.ndarray


def symmetric(edges, nodes):
    matrix = np.zeros((len(edges), nodes, nodes))
    for k, (i, j) in enumerate(itertools.combinations(range(nodes), 2)):
        matrix[:, i, j] = matrix[:, j, i] = edges[:, k]
    return matrix


def ordinal(codes):
    """The log pseudo-likelihood with the thresholds' prior, for rows of edges and thresholds."""
    patterns, repeats = np.unique(codes, axis=0, return_counts=True)
    tops = codes.max(axis=0)

    def density(edges, thresholds):
        total = (stats.beta.logpdf(expit(thresholds.clip(-30, 30)), 0.5, 0.5)).sum(axis=1)
        total += (log_expit(thresholds) + log_expit(-thresholds)).sum(axis=1)
        rest = patterns @ symmetric(edges, len(tops))
        for i, own in enumerate(np.split(thresholds, np.cumsum(tops)[:-1], axis=1)):
            logits = [0 * rest[..., i]]
            logits += [own[:, c - 1, None] + c * rest[..., i] for c in range(1, tops[i] + 1)]
            chances = log_softmax(np.array(logits), axis=0)
            total += repeats @ chances[patterns[:, i], :, np.arange(len(patterns))]
        return total

    return density, tops.sum(), stats.cauchy(0, 2.5)


def precision_with(weights, variances):
    """The precision matrices with these edges whose inverses have these diagonals."""
    eye = np.eye(weights.shape[1])
    diagonal = 1 / variances + np.linalg.eigvalsh(weights)[:, -1:]
    for _ in range(200):
        covariance = np.linalg.inv(diagonal[:, None] * eye - weights)
        excess = np.einsum("nii->ni", covariance) - variances
        step = np.linalg.solve(covariance**2, excess[..., None])[..., 0]
        size = np.sqrt(np.abs((step * excess).sum(axis=1, keepdims=True)))
        diagonal += step / (1 + size * (size > 0.3))
        if size.max() < 1e-8:
            break
    return diagonal[:, None] * eye - weights


def gaussian(values):
    """The same for rows of edges and log variances."""
    rows, nodes = values.shape
    scatter = np.corrcoef(values.T) * (rows - 1)

    def density(edges, log_variances):
        variances = np.exp(log_variances.clip(-6, 6))
        precision = precision_with(symmetric(edges, nodes), variances)
        total = (stats.gamma.logpdf(variances, 5, scale=0.2) + log_variances).sum(axis=1)
        total += 0.5 * (rows - 1) * np.linalg.slogdet(precision)[1]
        return total - 0.5 * (precision * scatter).sum(axis=(1, 2))

    return density, nodes, stats.t(3, 0, 0.5)


def _integrate(density, size, draws, rng):
    """The log integral, its error, and the mean, with a t proposal at the mode."""
    steps = 1e-4 * np.eye(size)

    def slope(x):
        above, below = np.split(density(np.r_[x + steps, x - steps]), 2)
        return (below - above) / 2e-4

    found = optimize.minimize(lambda x: -density(x[None])[0], np.zeros(size), jac=slope, tol=1e-2)
    hessian = np.array([slope(found.x + h) - slope(found.x - h) for h in 10 * steps]) / 2e-3
    proposal = stats.multivariate_t(found.x, 2 * np.linalg.inv(hessian + hessian.T), df=8)
    points = proposal.rvs(draws, random_state=rng)
    logs = density(points) - proposal.logpdf(points)
    weights = softmax(logs)
    return logsumexp(logs), np.sqrt(weights @ weights - 1 / draws), weights @ points


def sum_over_graphs(model, nodes, draws, log_prior=lambda graph: 0.0, slab=None):
    density, others, usual = model
    graphs = np.array(list(itertools.product([False, True], repeat=nodes * (nodes - 1) // 2)))
    rng, logs, errors, means = np.random.default_rng(0), [], [], np.zeros(graphs.shape)
    for graph, mean in zip(graphs, means):

        def joint(points, graph=graph):
            edges = np.zeros((len(points), len(graph)))
            edges[:, graph] = points[:, others:]
            prior = (slab or usual).logpdf(points[:, others:]).sum(axis=1)
            return density(edges, points[:, :others]) + prior

        log, error, centre = _integrate(joint, others + graph.sum(), draws, rng)
        mean[graph] = centre[others:]
        logs.append(log + log_prior(graph))
        errors.append(error)
    logs, share = np.array(logs), softmax(logs)
    pip = share @ graphs
    error = np.linalg.norm((share * errors)[:, None] * (graphs - pip), axis=0)
    log_odds = [logsumexp(logs[each]) - logsumexp(logs[~each]) for each in graphs.T]
    return Sum(pip, error, share @ means, np.array(log_odds))
