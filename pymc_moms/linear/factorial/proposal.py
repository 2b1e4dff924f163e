"""The importance-sampling proposal for an ANOVA model's log g's, with their long tails.

In an orthogonal design the g's are independent given σ², each with a likelihood of a known form.
The proposal is that form, fitted along each axis to the design at hand. The weight of each σ² comes
from the exact evidence, which corrects the one direction in which small overlaps of terms add up.
Throughout, u indexes the values of σ², k the g's, and j the nodes of a g.
"""

import math
from typing import NamedTuple

import numpy as np
from scipy.special import logit

from pymc_moms.linear.factorial import conditional
from pymc_moms.linear.factorial.conditional import DesignSums, compiled_log_prior, evaluate
from pymc_moms.numerics.jit import entry, inline

NODES = 48
REACH = 20.0
"""How far log g may lie above its centre. The mass beyond is about exp(−REACH) at most."""
WIDENING = 1.5

# For d log(1 + a (t − 1)): how the fall at t = 1/2, over the rise at t = 2, gives a.
_SHARES = np.r_[np.geomspace(1e-5, 0.1, 200), np.linspace(0.1, 1, 400)[1:]]
_RATIOS = -np.log1p(-0.5 * _SHARES) / np.log1p(_SHARES)


class Axes(NamedTuple):
    """How `log_det` and `squares` change as one g grows by the factor t, the others at `centre`.

    They change by ``df log(1 + share (t − 1))`` and ``−gain (t − 1) / (1 + bend (t − 1))``.
    """

    centre: np.ndarray
    df: np.ndarray
    share: np.ndarray
    gain: np.ndarray
    bend: np.ndarray
    squares: float

    @property
    def sd(self) -> np.ndarray:
        """The rough posterior SD of each log g, given σ²."""
        return np.sqrt(2 / np.maximum(self.df * self.share**2 + np.exp(-self.centre), 1.0))

    def changes(self, log_g: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The changes in `log_det` and `squares` along each axis."""
        t = np.exp(log_g - self.centre)
        log_det = self.df * np.log(1 - self.share + self.share * t)
        return log_det, self.gain * (1 - t) / (1 - self.bend + self.bend * t)


class Grid(NamedTuple):
    """A mixture over σ² of products of densities that are log-linear between nodes."""

    nodes: np.ndarray
    constant: np.ndarray
    rate: np.ndarray
    """By g and node, like the two above: the log density is ``constant − rate / σ²``."""
    precision: np.ndarray
    log_weight: np.ndarray
    log_mass: np.ndarray
    """By σ² and g."""
    running: np.ndarray
    """By σ², g and node: the distribution function."""


class Proposal(NamedTuple):
    """A defensive mixture (Hesterberg, 1995) of a `Grid` and wide logistic densities."""

    active: np.ndarray
    """The positions of the model's g's, which the arrays of `grid` cover."""
    centre: np.ndarray
    sd: np.ndarray
    """The rough posterior mean and SD of every log g."""
    grid: Grid

    def draw(self, uniforms: np.ndarray, wide: np.ndarray) -> np.ndarray:
        """A point for each row of uniforms: first from the grid, and then from the wide density."""
        centre, sd = self.centre[self.active], self.sd[self.active]
        spread = centre + WIDENING * sd * logit(wide[:, 1:])
        log_g = np.tile(self.centre, (len(uniforms) + len(wide), 1))
        log_g[:, self.active] = np.vstack([_draw(self.grid, uniforms), spread])
        return log_g

    def log_ratio(self, log_g: np.ndarray, present: np.ndarray, wide: float) -> np.ndarray:
        """Log prior over proposal, for the g's that are present. `wide` is that part's share.

        The wide part is a product of logistic densities. It bounds the weights where terms compete
        for the same variance, which the grid cannot describe.
        """
        centre, scale = self.centre[self.active], WIDENING * self.sd[self.active]
        mask = np.array(present[..., self.active], ndmin=2, order="C")
        points = np.ascontiguousarray(log_g[:, self.active])
        return _log_ratio(self.grid, points, mask, centre, scale, wide)


def fit_proposal(
    design: DesignSums, model: np.ndarray, start: np.ndarray | None = None
) -> Proposal:
    """The proposal for a model with at least one g. `start` is the centre of a similar one."""
    active = np.flatnonzero(design.active(model))
    centre = np.zeros(design.g_count) if start is None else start.copy()
    sd, reach = np.ones(design.g_count), 10
    for attempt in range(30):
        axes = _measure(design, model, centre, active)
        while True:
            grid, means = _tabulate(design, model, axes, centre, reach)
            if max(grid.log_weight[0], grid.log_weight[-1]) < -9 or reach >= 80:
                break
            reach *= 2
        weights = np.exp(grid.log_weight)
        change = weights @ means - axes.centre
        sd[active] = np.sqrt(axes.sd**2 + weights @ (means - weights @ means) ** 2)
        if (np.abs(change) < 0.3 * sd[active]).all():
            break
        # Terms that compete would otherwise overshoot in turn.
        centre[active] += change * (1.0 if attempt < 3 else 0.5)
    return Proposal(active, centre, sd, grid)


def _measure(design: DesignSums, model: np.ndarray, centre: np.ndarray, active: np.ndarray) -> Axes:
    """Fit `Axes` to the exact evidence, with each g in turn doubled and halved."""
    steps = math.log(2) * np.eye(len(centre))[active]
    found = evaluate(design, model, centre + np.vstack([0 * centre, steps, -steps]))
    changes = (found[:, 1:] - found[:, :1]).reshape(4, -1) * [[1], [-1], [-1], [1]]
    rise, fall, gained, lost = np.maximum(changes, 1e-12)
    share = np.interp(fall / rise, _RATIOS, _SHARES)
    bend = np.clip((2 * lost - gained) / (gained + lost), _SHARES[0], 1.0)
    df = rise / np.log1p(share)
    return Axes(centre[active], df, share, gained * (1 + bend), bend, found[1, 0])


def _tabulate(
    design: DesignSums, model: np.ndarray, axes: Axes, centre: np.ndarray, reach: int
) -> tuple[Grid, np.ndarray]:
    """The grid with `reach` values of σ² on either side, and the mean of each log g at each."""
    # Nodes are densest at the centre. Below −log(rows) − 4 the prior outweighs any data.
    scale, lowest = 2 * axes.sd, np.minimum(axes.centre, -math.log(design.rows)) - 4
    ends = np.arcsinh((lowest - axes.centre) / scale), np.arcsinh(REACH / scale)
    evenly = ends[0] + np.outer(np.arange(NODES) / (NODES - 1), ends[1] - ends[0])
    nodes = axes.centre + scale * np.sinh(evenly)
    log_det, squares = axes.changes(nodes)
    constant = conditional.log_prior(nodes) - 0.5 * log_det
    nodes, constant, rate = (each.T.copy() for each in (nodes, constant, 0.5 * squares))

    df = design.rows - 1
    offsets = np.arange(-reach, reach + 1) / math.sqrt(0.5 * df + 2)
    precision = df / axes.squares * np.exp(offsets)
    log_mass, running, means = _normalize(nodes, constant, rate, precision)
    points = np.tile(centre, (len(precision), 1))
    points[:, design.active(model)] = means
    exact, (log_det, squares) = evaluate(design, model, points), axes.changes(means)
    missed = exact[0] - log_det.sum(axis=1) + precision * (exact[1] - squares.sum(axis=1))
    log_weight = 0.5 * df * offsets + log_mass.sum(axis=1) - 0.5 * missed
    log_weight -= np.logaddexp.reduce(log_weight)
    return Grid(nodes, constant, rate, precision, log_weight, log_mass, running), means


@entry
def _normalize(
    nodes: np.ndarray, constant: np.ndarray, rate: np.ndarray, precision: np.ndarray
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """By σ² and g: the log mass, the distribution function and the mean."""
    shape, values = (len(precision), len(nodes)), np.empty(NODES)
    log_mass, means, running = np.empty(shape), np.empty(shape), np.empty((*shape, NODES))
    for u in range(len(precision)):
        for k in range(len(nodes)):
            top = -np.inf
            for j in range(NODES):
                values[j] = constant[k, j] - rate[k, j] * precision[u]
                top = max(top, values[j])
            total, first, left = 0.0, 0.0, math.exp(values[0] - top)
            running[u, k, 0] = 0.0
            for j in range(1, NODES):
                rise, right = values[j] - values[j - 1], math.exp(values[j] - top)
                mass = (right - left) / rise if abs(rise) > 1e-6 else 0.5 * (left + right)
                mass *= nodes[k, j] - nodes[k, j - 1]
                total, left = total + mass, right
                first += 0.5 * mass * (nodes[k, j] + nodes[k, j - 1])
                running[u, k, j] = total
            for j in range(NODES):
                running[u, k, j] /= total
            log_mass[u, k], means[u, k] = top + math.log(total), first / total
    return log_mass, running, means


@entry
def _draw(grid: Grid, uniforms: np.ndarray) -> np.ndarray:
    """Draw from the grid by inversion, so that evenly spread uniforms give evenly spread points."""
    found, weights = np.empty((len(uniforms), len(grid.nodes))), np.empty(len(grid.precision))
    total = 0.0
    for u in range(len(weights)):
        total += math.exp(grid.log_weight[u])
        weights[u] = total
    for i in range(len(uniforms)):
        u = _cell(weights, uniforms[i, 0] * total, -1) + 1
        for k in range(len(grid.nodes)):
            running, level = grid.running[u, k], uniforms[i, k + 1]
            j = _cell(running, level, 0)
            part = (level - running[j]) / (running[j + 1] - running[j])
            rise = grid.constant[k, j + 1] - grid.constant[k, j]
            rise -= (grid.rate[k, j + 1] - grid.rate[k, j]) * grid.precision[u]
            if rise > 1e-6:
                part = 1 + math.log(part + (1 - part) * math.exp(-rise)) / rise
            elif rise < -1e-6:
                part = math.log(1 - part + part * math.exp(rise)) / rise
            found[i, k] = grid.nodes[k, j] + part * (grid.nodes[k, j + 1] - grid.nodes[k, j])
    return found


@inline
def _cell(edges: np.ndarray, value: float, low: int) -> int:
    """The last edge below `value`, from `low` to the last but one."""
    high = len(edges) - 1
    while high - low > 1:
        middle = (low + high) >> 1
        low, high = (middle, high) if edges[middle] < value else (low, middle)
    return low


@entry
def _log_ratio(
    grid: Grid,
    log_g: np.ndarray,
    present: np.ndarray,
    centre: np.ndarray,
    scale: np.ndarray,
    wide: float,
) -> np.ndarray:
    """The kernel of `Proposal.log_ratio`."""
    found, offsets = np.empty(len(log_g)), np.empty(len(grid.precision))
    for i in range(len(log_g)):
        mask = present[i % len(present)]
        if i < len(present):
            for u in range(len(offsets)):
                offsets[u] = grid.log_weight[u]
                for k in range(len(mask)):
                    offsets[u] -= mask[k] * grid.log_mass[u, k]
        constant, rate, prior, spread = 0.0, 0.0, 0.0, 1.0
        for k in range(len(mask)):
            if mask[k]:
                x, nodes = log_g[i, k], grid.nodes[k]
                if not nodes[0] <= x <= nodes[-1]:
                    prior = -np.inf
                    break
                j = _cell(nodes, x, 0)
                part = (x - nodes[j]) / (nodes[j + 1] - nodes[j])
                constant += (1 - part) * grid.constant[k, j] + part * grid.constant[k, j + 1]
                rate += (1 - part) * grid.rate[k, j] + part * grid.rate[k, j + 1]
                prior += compiled_log_prior(x)
                odds = math.exp(-abs(x - centre[k]) / scale[k])
                spread *= odds / ((1 + odds) ** 2 * scale[k])
        narrow = 0.0
        for u in range(len(offsets)):
            narrow += math.exp(offsets[u] + constant - rate * grid.precision[u])
        density = (1 - wide) * narrow + wide * spread
        found[i] = prior - math.log(density) if density > 0 else -np.inf
    return found
