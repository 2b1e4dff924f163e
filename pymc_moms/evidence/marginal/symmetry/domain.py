"""A fundamental domain of all of a posterior's symmetries."""

from collections.abc import Callable, Iterator, Sequence

import numpy as np

from pymc_moms.evidence.marginal.symmetry.cells import Cell
from pymc_moms.evidence.marginal.symmetry.flips import split_flip
from pymc_moms.evidence.marginal.symmetry.groups import Block, Coordinates, Group, negation
from pymc_moms.evidence.marginal.symmetry.probe import BATCH, Probe
from pymc_moms.evidence.marginal.symmetry.search import find_groups


class Symmetry:
    """A group G that keeps a density, and a fundamental domain of it.

    The density's integral is exp(`log_order`) times that over the domain. Each angle is also
    held to one period, centred on the circular mean of the folded `draws`.
    """

    def __init__(self, coordinates: Coordinates, cells: Sequence[Cell], draws: np.ndarray) -> None:
        self._coordinates, self._cells = coordinates, cells
        self._angles = np.flatnonzero(coordinates.mask("circular"))
        self.log_order = float(sum(cell.group.log_order for cell in cells))
        self.trivial = not cells and not self._angles.size
        angles = self._relabel(draws)[:, self._angles] if self._angles.size else np.empty((1, 0))
        self._starts = np.angle(np.exp(1j * angles).mean(axis=0)) - np.pi

    def fold(self, points: np.ndarray) -> np.ndarray:
        """Each point's image in the domain."""
        if self.trivial:
            return points
        images = self._relabel(points)
        images[:, self._angles] -= 2 * np.pi * self._turns(images)
        return images

    def contains(self, points: np.ndarray) -> np.ndarray:
        """Whether each point is in the domain. Its discrete values do not matter."""
        inside = (self._turns(points) == 0).all(axis=1)
        for rows in self._batches(points):
            full = self._coordinates.expand(points[rows])
            for cell in self._cells:
                order, flips = cell.locate(full)
                inside[rows] &= ((order == np.arange(order.shape[1])) & (flips > 0)).all(axis=1)
        return inside

    def _turns(self, points: np.ndarray) -> np.ndarray:
        return np.floor((points[:, self._angles] - self._starts) / (2 * np.pi))

    def _batches(self, points: np.ndarray) -> Iterator[slice]:
        if self._cells:
            width = self._coordinates.full_size + max(c.group.labels for c in self._cells) ** 2
            step = 1 + BATCH // width
            yield from (slice(start, start + step) for start in range(0, len(points), step))

    def _relabel(self, points: np.ndarray) -> np.ndarray:
        images = np.array(points, float)
        for rows in self._batches(points):
            full = self._coordinates.expand(points[rows])
            for cell in self._cells:
                full = cell.group.apply(full, *cell.locate(full))
            images[rows] = self._coordinates.reduce(full)
        return images


def find_symmetry(
    blocks: Sequence[Block], draws: np.ndarray, log_density: Callable[[np.ndarray], np.ndarray]
) -> Symmetry:
    """Find the relabellings and sign flips that keep a density, and a domain around the draws.

    `draws` is (n, size), one chain after another, in any labellings. `log_density` maps (m, size)
    points to m values. A symmetry across which the chains move freely is left out.
    """
    coordinates = Coordinates(blocks, draws.shape[1])
    with np.errstate(all="ignore"):  # The origin may be far outside the posterior.
        probe = Probe(coordinates, draws, log_density)
        groups = find_groups(probe, draws)
        cells = _cells(probe, groups, draws) if groups else []
    return Symmetry(coordinates, cells, draws)


def _cells(probe: Probe, groups: Sequence[Group], draws: np.ndarray) -> list[Cell]:
    """The domains of a direct product of those groups whose images are separated."""
    coordinates = probe.coordinates
    wanted = np.clip(2**20 // coordinates.full_size, 200, 1000)
    sample = coordinates.expand(draws[:: max(1, len(draws) // wanted)])
    circular = coordinates.mask("circular")
    # Discrete coordinates, and those with a spike at 0, can tie.
    usable = ~coordinates.mask("discrete")
    usable[: coordinates.size] &= draws.all(axis=0)

    def separated(group: Group) -> bool:
        return _decides(usable, group) and not Cell(group, usable, circular, sample).free

    flips = [
        part
        for group in filter(separated, filter(_is_flip, groups))
        for part in split_flip(probe, group.table[0])
    ]
    candidates = [_with_flips(group, flips, usable) for group in groups if not _is_flip(group)]
    candidates += [negation(part) for part in flips]
    kept: list[Group] = []
    users = np.zeros(coordinates.full_size, int)
    # Groups that commute, and that each have coordinates of their own to decide on, form a
    # direct product, and the intersection of their domains is a fundamental domain of it.
    for group in sorted(candidates, key=lambda group: -group.log_order):
        trial = users.copy()
        trial[group.moved] += 1
        met = [other for other in kept if (trial > users)[other.moved].any()]
        if (
            all(_decides(usable & (trial == 1), each) for each in [group, *met])
            and all(group.commutes(other, coordinates.full_size) for other in met)
            and separated(group)
        ):
            kept, users = [*kept, group], trial
    return [Cell(group, usable & (users == 1), circular, sample) for group in kept]


def _is_flip(group: Group) -> bool:
    return not group.allocations and np.array_equal(group.table[0], group.table[1])


def _decides(usable: np.ndarray, group: Group) -> bool:
    """Whether the usable coordinates tell all of a point's images apart."""
    columns = usable[group.table].all(axis=0)
    return bool((columns[group.flipped] if group.flipped.size else columns).any())


def _with_flips(group: Group, flips: Sequence[np.ndarray], usable: np.ndarray) -> Group:
    """The group with a sign flip for each label, if `flips` has them, as in a factor model."""
    known = {frozenset(part.tolist()) for part in flips}
    for part in flips if (group.signs > 0).all() and not group.squares else []:
        signed = group._replace(flipped=np.flatnonzero(np.isin(group.table[0], part)))
        rows = group.table[:, signed.flipped].tolist()
        if all(frozenset(row) in known for row in rows) and _decides(usable, signed):
            return signed
    return group
