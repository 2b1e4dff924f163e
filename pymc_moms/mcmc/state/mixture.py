"""A mixture that approximates a multimodal posterior, with a component for each mode of each model.

It covers some positions of a point, and is conditional on the others. A *model* gives each of those
an interval, or a point mass as an interval of no length. The intervals are mapped onto the real
line, and there a component is ``centre + factor @ z``, with independent Student's t variables z.
`mcmc.modes` builds the mixture, and `moves.mode_jump` proposes from it.
"""

import math
from typing import NamedTuple

import numpy as np

from pymc_moms.mcmc.state.target import OUTPUT, Target, call
from pymc_moms.numerics.jit import inline, kernel
from pymc_moms.numerics.tableau import clear, is_singular, pivot, size
from pymc_moms.numerics.vectors import dot

DEGREES = 6.0
_LOG_PEAK = (
    math.lgamma((DEGREES + 1) / 2) - math.lgamma(DEGREES / 2) - 0.5 * math.log(DEGREES * math.pi)
)


class Mixture(NamedTuple):
    """The mixture's models and components. The components of one model are consecutive."""

    positions: np.ndarray
    """The positions in a point that the mixture covers."""
    atoms: np.ndarray
    """By position: its point masses, padded with NaN."""
    bounds: np.ndarray
    """The intervals, by model, lower or upper end, and position."""
    first: np.ndarray
    """Where each model's components start, and where the last one's end."""
    log_mass: np.ndarray
    """By component: the log posterior mass of its mode, by Laplace's approximation."""
    weight: np.ndarray
    """By component: the chance that it is proposed."""
    centre: np.ndarray
    factor: np.ndarray
    """With `centre`, by component. It is lower triangular, and the identity at a point mass."""
    step_factor: np.ndarray
    """By component: what the step size of NUTS is multiplied by in its mode."""


class Jumps(NamedTuple):
    """A mixture, with the work space that the moves between modes need in one chain."""

    mixture: Mixture
    remainder_function: np.ndarray
    """The prior over models, and whatever else the rest and the slabs leave out."""
    shares: np.ndarray
    """By component: its share of the density at the last point."""
    work: np.ndarray
    """Two rows, by position: a point on the line, and its z."""
    origin: np.ndarray
    """The point at which NUTS began, for `moves.mode_step`."""


@kernel
def log_posterior(target: Target, remainder_function: np.ndarray) -> float:
    """The model's whole log density at `trial`. Leaves `target.gram` at that point's model."""
    if not call(remainder_function):
        return -math.inf
    total = target.evaluated[OUTPUT]
    if not (total > -math.inf and call(target.slab_function)):
        return -math.inf
    for value in target.slabs:
        total += value
    if not (total > -math.inf and call(target.rest_function)):
        return -math.inf
    total += target.evaluated[OUTPUT]
    gram = target.gram
    clear(gram)
    for j in range(len(gram.linear)):
        if target.trial[j] != 0:
            if is_singular(gram, j) or size(gram) == len(gram.members) - 1:
                return -math.inf
            total += 0.5 * math.log(gram.diagonal[j])
            pivot(gram, j)
    return total if total < math.inf else -math.inf


@inline
def from_line(y: float, lower: float, upper: float) -> tuple[float, float, float]:
    """Map a real y into an interval. Returns x, dx/dy, and the derivative of log dx/dy."""
    if lower == upper:
        return lower, 1.0, 0.0
    if lower == -math.inf and upper == math.inf:
        return y, 1.0, 0.0
    if upper == math.inf:
        return lower + math.exp(y), math.exp(y), 1.0
    if lower == -math.inf:
        return upper - math.exp(-y), math.exp(-y), -1.0
    below, above = 1 / (1 + math.exp(-y)), 1 / (1 + math.exp(y))
    return lower + (upper - lower) * below, (upper - lower) * below * above, above - below


@inline
def to_line(x: float, lower: float, upper: float) -> float:
    """Map x from an interval onto the real line: the inverse of `from_line`."""
    if lower == upper:
        return 0.0
    if lower == -math.inf and upper == math.inf:
        return x
    y = math.log(x - lower) if lower > -math.inf else 0.0
    return y - math.log(upper - x) if upper < math.inf else y


@kernel
def find_model(mixture: Mixture, point: np.ndarray) -> int:
    """The model that holds a point, or −1."""
    for model, ends in enumerate(mixture.bounds):
        holds = True
        for i, position in enumerate(mixture.positions):
            x, lower, upper = point[position], ends[0, i], ends[1, i]
            holds = lower < x < upper
            for atom in mixture.atoms[i]:
                holds &= x != atom
            holds |= lower == x and x == upper
            if not holds:
                break
        if holds:
            return model
    return -1


@kernel
def standardize(jumps: Jumps, model: int, k: int) -> float:
    """Set z from the point on the line. Returns the log density of component k there."""
    mixture, y, z = jumps.mixture, jumps.work[0], jumps.work[1]
    ends, factor, found = mixture.bounds[model], mixture.factor[k], 0.0
    for i in range(len(y)):
        z[i] = (y[i] - mixture.centre[k, i] - dot(factor[i, :i], z)) / factor[i, i]
        if ends[0, i] < ends[1, i]:
            found += _LOG_PEAK - math.log(factor[i, i])
            found -= 0.5 * (DEGREES + 1) * math.log1p(z[i] ** 2 / DEGREES)
    return found


@kernel
def log_mixture(jumps: Jumps, model: int, point: np.ndarray) -> float:
    """The mixture's log density at a point of this model. Fills in `shares`."""
    mixture, log_slope, most = jumps.mixture, 0.0, -math.inf
    for i, position in enumerate(mixture.positions):
        lower, upper = mixture.bounds[model, 0, i], mixture.bounds[model, 1, i]
        jumps.work[0, i] = to_line(point[position], lower, upper)
        log_slope += math.log(from_line(jumps.work[0, i], lower, upper)[1])
    for k in range(mixture.first[model], mixture.first[model + 1]):
        jumps.shares[k] = math.log(mixture.weight[k]) + standardize(jumps, model, k)
        most = max(most, jumps.shares[k])
    total = 0.0
    for k in range(mixture.first[model], mixture.first[model + 1]):
        total += math.exp(jumps.shares[k] - most)
    for k in range(mixture.first[model], mixture.first[model + 1]):
        jumps.shares[k] = math.exp(jumps.shares[k] - most) / total
    return most + math.log(total) - log_slope


@inline
def pick(chances: np.ndarray, rng: np.random.Generator) -> int:
    """Draw an index with these probabilities."""
    left = rng.random()
    for k, chance in enumerate(chances):
        left -= chance
        if left < 0:
            return k
    return len(chances) - 1


@inline
def draw_z(rng: np.random.Generator) -> float:
    """Draw from Student's t, by the polar method of Bailey (1994)."""
    radius = math.sqrt(DEGREES * ((1 - rng.random()) ** (-2 / DEGREES) - 1))
    return radius * math.cos(2 * math.pi * rng.random())


@kernel
def place(jumps: Jumps, k: int, point: np.ndarray) -> int:
    """Set a point to component k's at z. Returns its model, or −1 if rounding put it outside."""
    mixture, model = jumps.mixture, 0
    while mixture.first[model + 1] <= k:
        model += 1
    for i, position in enumerate(mixture.positions):
        y = mixture.centre[k, i] + dot(mixture.factor[k, i, : i + 1], jumps.work[1])
        point[position] = from_line(y, mixture.bounds[model, 0, i], mixture.bounds[model, 1, i])[0]
    return model if find_model(mixture, point) == model else -1
