"""A linear model's Bayes factor against the intercept alone (Liang et al., 2008).

Given g it is ``(1 + g)^((n − 1 − k) / 2) (1 + g u)^(−(n − 1) / 2)``, for k columns that leave a
share u = 1 − R² unexplained. Everything here is written in u, which stays precise near R² = 1.
In the code, n is `rows`, k is `size` and u is `unexplained`.

Three *criteria* have no prior on g. Local empirical Bayes gives each model the g that suits it
best. BIC and AIC stand in for the Bayes factor, with a flat prior on the coefficients.
"""

import math
from typing import Any, NamedTuple

import numpy as np

from pymc_moms.common.checks import check_positive, listing
from pymc_moms.fit.slabs import AIC, BIC, FIXED, HYPER, JZS, LOCAL
from pymc_moms.numerics.jit import entry, inline, kernel

_CRITERIA = {"eb-local": LOCAL, "bic": BIC, "aic": AIC}
_NAMES = ("jzs", "hyper-g", "hyper-g/n", *_CRITERIA)
_FLAT = 1e100
"""A g so large that the prior on the coefficients is flat."""
_LEAST_G = 1e-12
"""At g = 0 a coefficient that is in would be exactly 0, and read as out."""

Integrals = tuple[float, float, float, float]


class Mixing(NamedTuple):
    """The prior on g: fixed at `scale`; InverseGamma(1/2, scale); or ∝ (1 + g / scale)^(−a / 2).

    For a criterion, `scale` is a fixed g that behaves much like it, and only guides the search.
    """

    kind: int
    scale: float
    a: float
    rows: int


def read_mixing(g: Any, scale: float | None, a: float | None, rows: int) -> Mixing:
    """The prior on g that the user's arguments describe."""
    name = g.lower() if isinstance(g, str) else None
    if name is not None and name not in _NAMES:
        raise ValueError(f"`g` must be a positive number or one of {listing(_NAMES)}, not {g!r}.")
    if scale is not None and name != "jzs":
        raise ValueError(f'`scale` belongs to g="jzs", and g is {g!r}. Leave it out.')
    if a is not None and name not in _NAMES[1:3]:
        raise ValueError(
            f'`a` belongs to g="hyper-g" and "hyper-g/n", and g is {g!r}. Leave it out.'
        )
    if name is None:
        return Mixing(FIXED, check_positive("g", g), 0.0, rows)
    if name in _CRITERIA:
        return Mixing(_CRITERIA[name], math.expm1(2) if name == "aic" else float(rows), 0.0, rows)
    if name == "jzs":
        scale = check_positive("scale", 1.0 if scale is None else scale)
        return Mixing(JZS, 0.5 * rows * scale**2, 3.0, rows)
    if (a := check_positive("a", 3.0 if a is None else a)) <= 2:
        raise ValueError(f"`a` must be above 2, or the prior on g is improper; it is {a}.")
    return Mixing(HYPER, 1.0 if name == "hyper-g" else float(rows), a, rows)


@inline
def log_bayes_factor_given(g: float, rows: int, size: int, unexplained: float) -> float:
    """The log Bayes factor at a given g."""
    return 0.5 * ((rows - 1 - size) * math.log1p(g) - (rows - 1) * math.log1p(g * unexplained))


@inline
def is_criterion(mixing: Mixing) -> bool:
    return mixing.kind >= LOCAL


@inline
def criterion_g(mixing: Mixing, size: int, unexplained: float) -> float:
    """The g that a criterion gives a model."""
    if mixing.kind != LOCAL:
        return _FLAT
    f_statistic = (mixing.rows - 1 - size) * (1 - unexplained) / (max(size, 1) * unexplained)
    return max(f_statistic - 1, _LEAST_G)


@kernel
def criterion(mixing: Mixing, size: int, unexplained: float) -> float:
    """A criterion's approximation to the log Bayes factor."""
    if mixing.kind == LOCAL:
        g = criterion_g(mixing, size, unexplained)
        return log_bayes_factor_given(g, mixing.rows, size, unexplained)
    penalty = math.log(mixing.rows) if mixing.kind == BIC else 2.0
    return -0.5 * (mixing.rows * math.log(unexplained) + size * penalty)


@inline
def rows_left(mixing: Mixing, size: int) -> int:
    """One more than σ's degrees of freedom, of which a flat prior spends one on each column."""
    return mixing.rows - size * (mixing.kind >= BIC)


@kernel
def _by_criterion(mixing: Mixing, size: int, unexplained: float) -> Integrals:
    """The values of `integrate` under a criterion."""
    lost = 1 / (1 + criterion_g(mixing, size, unexplained))
    residual = (1 - lost) * (lost + (1 - lost) * unexplained)
    residual *= (mixing.rows - 3) / (rows_left(mixing, size) - 3)
    return criterion(mixing, size, unexplained), lost, 0.0, residual


@kernel
def log_posterior(mixing: Mixing, log_g: float, size: int, unexplained: float) -> float:
    """The unnormalized log posterior density of log g, which integrates to the Bayes factor."""
    g = math.exp(log_g)
    if mixing.kind == JZS:
        prior = 0.5 * (math.log(mixing.scale / math.pi) - log_g) - mixing.scale / g
    else:
        prior = math.log((0.5 * mixing.a - 1) / mixing.scale) + log_g
        prior -= 0.5 * mixing.a * math.log1p(g / mixing.scale)
    return prior + log_bayes_factor_given(g, mixing.rows, size, unexplained)


@inline
def least_sd(mixing: Mixing, size: int) -> float:
    """About the least that the posterior SD of log g can be."""
    return math.sqrt(2 / (size + mixing.a))


@kernel
def _grid(
    mixing: Mixing, size: int, unexplained: float, shift: float, out: np.ndarray
) -> tuple[int, float, float]:
    """Fill `out` with equally spaced values of log g and their weights, out to where these vanish.

    The trapezoid rule is exact to about 1e-11 here, wherever the grid lies. Returns the number of
    nodes, the log of the weights' unit, and the spacing.
    """
    step = min(0.35, 0.8 * least_sd(mixing, size))
    fitted = math.log1p((mixing.rows - 1) * (1 - unexplained) / (max(size, 1) * unexplained))
    low, high = min(fitted, math.log(mixing.scale)), max(fitted, math.log(mixing.scale))
    count, top = 0, -math.inf
    for direction in (1.0, -1.0):
        log_g, previous = low + (shift + min(direction, 0.0)) * step, -math.inf
        while count < len(out) and abs(log_g) < 650:
            value = log_posterior(mixing, log_g, size, unexplained)
            out[count, 0], out[count, 1] = log_g, value
            count, top = count + 1, max(top, value)
            if value < min(top - 28, previous) and not low <= log_g <= high:
                break
            log_g, previous = log_g + direction * step, value
    for node in range(count):
        out[node, 1] = math.exp(out[node, 1] - top)
    return count, top, step


def new_grid() -> np.ndarray:
    """Scratch space for the nodes and weights of a quadrature over log g."""
    return np.empty((8192, 2))


@kernel
def integrate(mixing: Mixing, size: int, unexplained: float, grid: np.ndarray) -> Integrals:
    """The log Bayes factor, and three posterior moments of the shrinkage factor s = g / (1 + g).

    They are E[1 − s], Var[s] and E[s (1 − s R²)], which give the slopes' means and variances.
    """
    if is_criterion(mixing):
        return _by_criterion(mixing, size, unexplained)
    count, top, step = 1, log_bayes_factor_given(mixing.scale, mixing.rows, size, unexplained), 1.0
    grid[0, 0], grid[0, 1] = math.log(mixing.scale), 1.0
    if mixing.kind != FIXED:
        count, top, step = _grid(mixing, size, unexplained, 0.0, grid)
    total, lost, lost_squared, residual = 0.0, 0.0, 0.0, 0.0
    for node in range(count):
        g, weight = math.exp(grid[node, 0]), grid[node, 1]
        rest = 1 / (1 + g)
        total += weight
        lost += weight * rest
        lost_squared += weight * rest**2
        residual += weight * g * rest * (rest + g * rest * unexplained)
    log_bayes_factor = top + math.log(total * step) if size > 0 else 0.0
    variance = max(lost_squared / total - (lost / total) ** 2, 0.0)
    return log_bayes_factor, lost / total, variance, residual / total


@kernel
def draw_g(
    mixing: Mixing, size: int, unexplained: float, grid: np.ndarray, rng: np.random.Generator
) -> float:
    """An independent posterior draw of g: a node of a grid that is shifted at random."""
    if mixing.kind == FIXED:
        return mixing.scale
    if is_criterion(mixing):
        return criterion_g(mixing, size, unexplained)
    count, total, chosen = _grid(mixing, size, unexplained, rng.random(), grid)[0], 0.0, 0
    for node in range(count):
        total += grid[node, 1]
    left = total * rng.random()
    while chosen < count - 1 and left > grid[chosen, 1]:
        left -= grid[chosen, 1]
        chosen += 1
    return math.exp(grid[chosen, 0])


@entry
def _log_bayes_factors(
    mixing: Mixing, sizes: np.ndarray, unexplained: np.ndarray, grid: np.ndarray
) -> np.ndarray:
    found = np.empty(len(sizes))
    for i in range(len(sizes)):
        found[i] = integrate(mixing, sizes[i], unexplained[i], grid)[0]
    return found


@entry
def mean_shrinkage(mixing: Mixing, size: int, unexplained: float, grid: np.ndarray) -> float:
    """The posterior mean of a model's slopes, as a share of the least-squares ones."""
    return 1 - integrate(mixing, size, unexplained, grid)[1]


def log_bayes_factors(mixing: Mixing, sizes: np.ndarray, unexplained: np.ndarray) -> np.ndarray:
    """The log Bayes factors of models with these numbers of columns and values of 1 − R²."""
    sizes, unexplained = np.array(sizes, np.int64), np.array(unexplained, float)
    return _log_bayes_factors(mixing, sizes, unexplained, new_grid())
