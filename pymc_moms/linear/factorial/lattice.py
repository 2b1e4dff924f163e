"""The Bayes factor of an ANOVA model with up to three g's, by the trapezoid rule on a grid.

The rule converges geometrically, so the change from one grid to a finer one is mostly the error of
the first, and overstates that of the second.
"""

import math

import numpy as np

from pymc_moms.linear.factorial.balanced import ERROR
from pymc_moms.linear.factorial.blocks import Blocks
from pymc_moms.linear.factorial.conditional import evaluate, log_bayes_factor, log_prior
from pymc_moms.linear.factorial.proposal import REACH, Proposal

FIRST_STEP = {1: 0.2, 2: 0.45, 3: 0.9}
"""By the number of g's, in SDs of each log g at its centre."""
EVEN = 4.0
"""Beyond about so many SDs the nodes spread out."""


def _axis(centre: float, sd: float, step: float) -> tuple[np.ndarray, np.ndarray]:
    """Nodes for one log g, and their log weights with the prior."""
    # Below, the prior falls as exp(−1 / 2g). Above, the log density's slope is about −1 / sd².
    ends = np.array([min(centre, 0) - 3.5 - centre, min(4 * sd + 16 * sd**2, REACH)])
    low, high = np.arcsinh(ends / (EVEN * sd)) * EVEN / step
    t = np.arange(math.floor(low), math.ceil(high) + 1) * step / EVEN
    nodes = centre + EVEN * sd * np.sinh(t)
    return nodes, log_prior(nodes) + np.log(step * sd * np.cosh(t))


def integrate_on_grid(
    design: Blocks, model: np.ndarray, proposal: Proposal, goal: float, points: float
) -> tuple[float, float] | None:
    """The log Bayes factor and its error; or None if no grid of so many `points` meets `goal`."""
    if len(proposal.active) not in FIRST_STEP:
        return None
    grids = [
        [_axis(proposal.centre[k], proposal.sd[k], step) for k in proposal.active]
        for step in FIRST_STEP[len(proposal.active)] * 0.75 ** np.arange(5)
    ]
    grids = [axes for axes in grids if math.prod(len(nodes) for nodes, _ in axes) <= points]
    previous = math.inf
    for axes in grids if len(grids) > 1 else []:
        nodes, log_weights = zip(*axes)
        values = sum(np.ix_(*log_weights), np.zeros(1))
        log_g = np.zeros((*values.shape, design.g_count))
        for k, each in zip(proposal.active, np.ix_(*nodes)):
            log_g[..., k] = each
        found = evaluate(design, model, log_g.reshape(values.size, -1))
        values = values + log_bayes_factor(design.rows, *found).reshape(values.shape)
        mass = np.exp(values - values.max())
        at_edges = sum(mass.take([0, -1], axis).sum() for axis in range(mass.ndim)) / mass.sum()
        if not at_edges < ERROR:
            break
        log_bf = float(values.max() + math.log(mass.sum()))
        if (error := max(abs(log_bf - previous), ERROR)) <= goal:
            return log_bf, error
        previous = log_bf
    return None
