"""Densities of PyMC's that lack or misstate a constant.

Each constant is the difference between PyMC's density and the normalized one, so it stays right
when PyMC mends its own.
"""

import functools
import math
from typing import Any

import numpy as np
import pymc as pm
import scipy.sparse
from scipy.special import betaln

from pymc_moms.backend.normalization import catalogue
from pymc_moms.backend.normalization.terms import Point, function_of, shape_of
from pymc_moms.priors.graphs import Tensor, is_random, value_of


def lkj_log_volume(n: int, eta: float) -> float:
    """The log integral of det(R)^(η−1) (Lewandowski, Kurowicka and Joe, 2009, equation 16)."""
    k = np.arange(1, n)
    shape = eta + (k - 1) / 2
    return float((k * ((2 * shape - 1) * np.log(2) + betaln(shape, shape))).sum())


@functools.cache
def _lkj_log_mass(kind: str, n: int, eta: float) -> float:
    """At the identity matrix the normalized density is one over the volume."""
    if kind == "LKJCorr":
        dist = pm.LKJCorr.dist(n=n, eta=eta)
        # PyMC 5 holds the correlations in a vector, and PyMC 6 their Cholesky factor.
        density = pm.logp(dist, np.eye(n) if dist.ndim == 2 else np.zeros(n * (n - 1) // 2))
    else:
        sds = pm.Exponential.dist(1, shape=n)
        dist = pm.LKJCholeskyCov.dist(n=n, eta=eta, sd_dist=sds, compute_corr=False)
        density = pm.logp(dist, np.eye(n)[np.tril_indices(n)]) + n
    return float(value_of(density)) + lkj_log_volume(n, eta)


def lkj(rv: Tensor) -> list[float]:
    """The log integral over the correlations of `LKJCorr` or `LKJCholeskyCov`, at a few η."""
    kind = catalogue.family(rv)
    n, eta = rv.owner.inputs[2:4] if kind == "LKJCorr" else rv.owner.inputs[1:3]
    etas = [0.5, 1.0, 7.0] if is_random(eta) else [float(value_of(eta).item())]
    matrices = math.prod(shape_of(rv)[: rv.ndim - rv.owner.op.ndim_supp])
    return [matrices * _lkj_log_mass(kind, int(value_of(n).item()), each) for each in etas]


def _precision(kind: str, parameters: list[Any]) -> tuple[np.ndarray, np.ndarray]:
    """The mean and precision matrix of a `CAR` or an `ICAR`."""
    mean = parameters[0] if kind == "CAR" else np.zeros(1)
    neighbours, *rest = parameters[1:] if kind == "CAR" else parameters
    neighbours = neighbours.toarray() if scipy.sparse.issparse(neighbours) else neighbours
    neighbours = neighbours.reshape(neighbours.shape[-2:])
    degrees, (first, second) = np.diag(neighbours.sum(axis=0)), (v.item() for v in rest[:2])
    if kind == "CAR":
        return mean, second * (degrees - first * neighbours)
    return mean, (degrees - neighbours) / first**2 + 1 / (second * len(degrees)) ** 2


def autoregression(model: pm.Model, points: list[Point]) -> list[float]:
    """The log integral of a prior model's last variable, a `CAR` or an `ICAR`, at each point."""
    rv = model.free_RVs[-1]
    kind, found = catalogue.family(rv), []
    parameters = function_of(model, list(rv.owner.op.dist_params(rv.owner)))
    density = function_of(model, [model.logp([rv], jacobian=False)])
    for point in points:
        mean, precision = _precision(kind, parameters(*point))
        mode = np.broadcast_to(mean, point[-1].shape).astype(point[-1].dtype)
        volume = (len(precision) * np.log(2 * np.pi) - np.linalg.slogdet(precision)[1]) / 2
        found.append(float(density(*point[:-1], mode)[0]) + mode.size / len(precision) * volume)
    return found


def islands(rv: Tensor) -> int:
    """The number of an ICAR's connected components. Its soft constraint pins only one."""
    neighbours = value_of(rv.owner.op.dist_params(rv.owner)[0])
    matrix = neighbours.reshape(neighbours.shape[-2:])
    return int(scipy.sparse.csgraph.connected_components(matrix)[0])
