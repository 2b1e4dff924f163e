"""The subspaces of a `Partition`, cut into *cells*: points, and intervals without gaps.

A chain can be confined to a cell. It could not be trusted to find every piece of a subspace.
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from pymc_moms.backend.variables import Selected
from pymc_moms.mcmc.chain import Chain
from pymc_moms.priors.selectable import Partition

Locator = Callable[[np.ndarray], np.ndarray]
"""From a value for each element of a variable to the number of its subspace, or −1."""


class Cell(NamedTuple):
    """An interval, or a point if its ends are equal, and the subspace that it belongs to."""

    subspace: int
    lower: float
    upper: float


def find_cells(chain: Chain) -> list[list[Cell]]:
    """Each partitioned element's cells, points last; none if their ends move with a parameter."""
    found: list[list[Cell]] = []
    chain.target.trial[:] = chain.target.point
    for each, span in zip(chain.density.selected, chain.spans):
        if partition := each.prior.partition:
            points = [Cell(k, point, point) for k, point in partition.points.items()]
            locate = _locator(chain, each, partition, span)
            intervals = _intervals(locate, partition)
            for own, fixed in zip(intervals, _have_fixed_ends(chain, locate, intervals)):
                complete = len({cell.subspace for cell in own}) == len(partition.regions)
                found.append(own + points if fixed and complete else [])
    return found


def _locator(chain: Chain, each: Selected, partition: Partition, span: slice) -> Locator:
    """A compiled `Partition.locate`, since finding the ends takes hundreds of calls."""
    graphs = chain.density.valued([partition.locate(each.value, *each.parameters)])
    found = np.zeros(span.stop - span.start)
    function = chain.density.compile(graphs).bind(chain.buffers, [found])

    def locate(values: np.ndarray) -> np.ndarray:
        chain.target.trial[span] = values
        worked = function()
        chain.target.trial[span] = chain.target.point[span]
        return np.where(worked, found, -1).astype(int)

    return locate


def _intervals(locate: Locator, partition: Partition) -> list[list[Cell]]:
    """Each element's intervals: runs of one subspace along a grid, refined by bisection."""
    size = int(np.prod(partition.shape))
    if not partition.regions:
        return [[] for _ in range(size)]
    magnitudes = np.pi * np.logspace(-9, 9, 37)[:, None] * np.ones(size)
    low, high = partition.quartiles.min(axis=(0, 1)), partition.quartiles.max(axis=(0, 1))
    even = low + (high - low) * np.linspace(-1.01, 2.003, 60)[:, None]
    grid = np.sort(np.concatenate([magnitudes, -magnitudes, even, *partition.quartiles]), axis=0)
    labels = np.array([locate(row) for row in grid])
    runs = []
    for column in labels.T:
        edges = np.flatnonzero(np.diff(column, prepend=-2, append=-2))
        pairs = zip(edges, edges[1:])
        runs.append([(a, b - 1) for a, b in pairs if column[a] in partition.regions])

    found: list[list[Cell]] = [[] for _ in runs]
    columns, grid = np.arange(size), np.pad(grid, ((1, 1), (0, 0)), "edge")
    for r in range(max(map(len, runs))):
        rows = np.array([own[r] if r < len(own) else (0, 0) for own in runs]).T
        label, ends = labels[rows[0], columns], []
        for row, side in zip(rows + 1, (-1, 1)):
            near, far = grid[row, columns], grid[row + side, columns]
            endless = near == far
            for _ in range(0 if endless.all() else 45):
                middle = 0.47 * near + 0.53 * far  # Not a half, which would hit a round point.
                within = locate(middle) == label
                near, far = np.where(within, middle, near), np.where(within, far, middle)
            ends.append(np.where(endless, side * np.inf, near))
        for i in np.flatnonzero([r < len(own) for own in runs]):
            found[i].append(Cell(int(label[i]), float(ends[0][i]), float(ends[1][i])))
    return found


def _have_fixed_ends(chain: Chain, locate: Locator, intervals: list[list[Cell]]) -> np.ndarray:
    """For each element, whether its intervals stay the same when the other parameters move."""
    ends = np.zeros((2 * max(map(len, intervals)), len(intervals)))
    for column, own in zip(ends.T, intervals):
        column[: 2 * len(own)] = np.clip([end for cell in own for end in cell[1:]], -1e9, 1e9)
    probes = np.concatenate([ends + side * 1e-7 * (1 + np.abs(ends)) for side in (-1, 1)])
    point, before, labels = chain.target.point, chain.target.point.copy(), []
    for shift in (0.0, 0.3):
        point[:] = chain.target.trial[:] = np.where(before != 0, before + shift, 0.0)
        labels.append(np.reshape([locate(each) for each in probes], probes.shape))
    point[:] = chain.target.trial[:] = before
    return (labels[0] == labels[1]).all(axis=0)
