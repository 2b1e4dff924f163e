"""Groups that permute labels and flip signs, and the coordinates on which they act."""

from collections.abc import Iterator, Sequence
from typing import NamedTuple

import numpy as np
from scipy.special import gammaln

NOWHERE = np.empty(0, int)


class Block(NamedTuple):
    """Where one variable lies in a point, in the shape of its unconstrained value.

    `kind` is "real", "elementwise" (log, log odds, interval), "simplex" or "zerosum" (PyMC's
    transforms, on the last axis), "circular", "discrete" or "other".
    """

    positions: np.ndarray
    kind: str


class Coordinates:
    """Points with all K numbers of each simplex and zero-sum vector, where PyMC keeps K - 1.

    A permutation of the K is a linear map of finite order on the K - 1, so it keeps volumes.
    """

    def __init__(self, blocks: Sequence[Block], size: int) -> None:
        self.size = self.full_size = size
        self.blocks: list[Block] = []
        for positions, kind in blocks:
            if not positions.size:
                continue
            if kind in ("simplex", "zerosum"):
                rows = positions[..., :1]
                last = self.full_size + np.arange(rows.size).reshape(rows.shape)
                positions = np.concatenate([positions, last], axis=-1)
                self.full_size += rows.size
            self.blocks.append(Block(positions, kind))

    def mask(self, kind: str) -> np.ndarray:
        """Which coordinates belong to variables of this kind."""
        mask = np.zeros(self.full_size, bool)
        for block in self.blocks:
            if block.kind == kind:
                mask[block.positions] = True
        return mask

    def expand(self, points: np.ndarray) -> np.ndarray:
        """A copy of the sampler's points in these coordinates."""
        full = np.empty((len(points), self.full_size))
        full[:, : self.size] = points
        for positions, kind in self.blocks:
            if kind in ("simplex", "zerosum"):
                total = full[:, positions[..., :-1]].sum(axis=-1)
                root = np.sqrt(positions.shape[-1])
                full[:, positions[..., -1]] = -total if kind == "simplex" else -total / root
                if kind == "zerosum":
                    full[:, positions[..., :-1]] -= total[..., None] / (root + root**2)
        return full

    def reduce(self, full: np.ndarray) -> np.ndarray:
        """The inverse of `expand`. It may overwrite its argument."""
        for positions, kind in self.blocks:
            if kind == "zerosum":
                root = np.sqrt(positions.shape[-1])
                full[:, positions[..., :-1]] -= full[:, positions[..., -1:]] / (1 + root)
        return np.ascontiguousarray(full[:, : self.size])


class Group(NamedTuple):
    """Permutations of K labels, and perhaps a flip of sign for each label.

    A lone sign flip is the swap of two labels, of which one owns x and the other -x.
    """

    table: np.ndarray
    """(K, m): the coordinates that each label owns."""
    signs: np.ndarray
    """(K, m): the sign with which it owns them."""
    squares: tuple[np.ndarray, ...] = ()
    """Each (K, K, m): coordinates with a label on two axes. Their diagonals are in `table`."""
    allocations: tuple[tuple[np.ndarray, float], ...] = ()
    """Discrete coordinates whose values are labels, and the value of the first label."""
    classes: np.ndarray | None = None
    """(K,): only labels of one class are exchangeable. By default all are."""
    flipped: np.ndarray = NOWHERE
    """The columns of `table` that each label can negate on its own."""

    @property
    def labels(self) -> int:
        return len(self.table)

    @property
    def exchangeable(self) -> np.ndarray:
        """(K, K): whether two labels can be swapped."""
        classes = np.zeros(self.labels) if self.classes is None else self.classes
        return classes[:, None] == classes

    @property
    def log_order(self) -> float:
        sizes = self.exchangeable.sum(axis=1)
        flips = self.labels if self.flipped.size else 0
        return float((gammaln(sizes + 1) / sizes).sum() + flips * np.log(2))

    @property
    def moved(self) -> np.ndarray:
        """All the coordinates on which the group acts."""
        parts = [self.table, *self.squares, *(where for where, _ in self.allocations)]
        return np.concatenate([part.ravel() for part in parts])

    def apply(
        self, points: np.ndarray, order: np.ndarray, flips: np.ndarray | None = None
    ) -> np.ndarray:
        """Points in which label j has what `order[:, j]` had, times `flips[:, j]` if flipped."""
        images, rows = points.copy(), np.arange(len(points))[:, None]
        for square in self.squares:
            sources = rows[..., None], order[:, :, None], order[:, None, :]
            images[:, square] = points[:, square][sources]
        values = (points[:, self.table] * self.signs)[rows, order] * self.signs
        if flips is not None:
            values[..., self.flipped] *= flips[..., None]
        images[:, self.table] = values
        for where, first in self.allocations:
            old = np.clip(images[:, where] - first, 0, self.labels - 1).astype(int)
            images[:, where] = np.take_along_axis(np.argsort(order, axis=1), old, axis=1) + first
        return images

    def swap(self, points: np.ndarray, pair: Sequence[int]) -> np.ndarray:
        """The points with two labels swapped."""
        order = np.arange(self.labels)
        order[pair[0]], order[pair[1]] = pair[1], pair[0]
        return self.apply(points, order[None])

    def generators(self) -> Iterator[tuple[np.ndarray, np.ndarray]]:
        """The `order` and `flips` of elements that generate the group."""
        labels = np.arange(self.labels)
        for label, first in enumerate(self.exchangeable.argmax(axis=1)):
            order = labels.copy()
            order[label], order[first] = first, label
            if first != label:
                yield order[None], np.ones((1, self.labels))
            elif self.flipped.size:
                yield order[None], np.where(labels == label, -1.0, 1.0)[None]

    def commutes(self, other: "Group", size: int) -> bool:
        """Whether each element commutes with each of the other group's."""
        point = np.arange(1.0, size + 1)[None].repeat(max(self.labels, other.labels), axis=0)
        for group in (self, other):
            for where, first in group.allocations:
                point[:, where] = first + np.arange(len(point))[:, None] % group.labels
        return all(
            np.array_equal(
                self.apply(other.apply(point, *theirs), *ours),
                other.apply(self.apply(point, *ours), *theirs),
            )
            for ours in self.generators()
            for theirs in other.generators()
        )


def along(positions: np.ndarray, axis: int) -> Group:
    """Permutations of one axis."""
    table = positions.swapaxes(0, axis).reshape(positions.shape[axis], -1)
    return Group(table, np.ones(table.shape))


def along_both(positions: np.ndarray, axes: tuple[int, int]) -> Group:
    """Permutations of two axes at once, as of a transition matrix."""
    labels = positions.shape[axes[0]]
    square = np.moveaxis(positions, axes, (0, 1)).reshape(labels, labels, -1)
    return along(square.diagonal().T, 0)._replace(squares=(square,))


def negation(positions: np.ndarray) -> Group:
    """The joint flip of these coordinates' signs."""
    table = positions.reshape(1, -1).repeat(2, axis=0)
    return Group(table, np.array([[1.0], [-1.0]]).repeat(positions.size, axis=1))


def jointly(parts: Sequence[Group]) -> Group:
    """The group that relabels all the parts in the same way."""
    return Group(
        np.concatenate([part.table for part in parts], axis=1),
        np.concatenate([part.signs for part in parts], axis=1),
        tuple(square for part in parts for square in part.squares),
        tuple(allocation for part in parts for allocation in part.allocations),
    )
