"""A design as sums of products, with the subjects in small blocks.

Each column carries its prior's scale, so that every g is InverseGamma(1/2, 1/2). The *local*
columns belong to one subject each, or to one level of whichever grouping saves the most work. The
*shared* ones are the intercept, the other random terms, the fixed terms and the response, in that
order.
"""

from collections import defaultdict
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from pymc_moms.numerics.qr import triangle

ROUNDING = 1e-10
ALWAYS = FLAT = -1


class Block(NamedTuple):
    """Subjects whose local columns have the same inner products, and so share one factorization."""

    subjects: int
    g: np.ndarray
    """The g of each local column."""
    columns: np.ndarray
    """The shared columns that are not orthogonal to these."""
    inner: np.ndarray
    cross: np.ndarray
    """By local column, subject and shared column. Subjects are rotated into as few as possible."""


class Blocks(NamedTuple):
    """All that the evidence depends on, in flat arrays for the kernels."""

    rows: int
    gram: np.ndarray
    """The inner products of the shared columns."""
    precision: np.ndarray
    """Their prior precision at g = 1: 1 for an effect, and the correlations for covariates."""
    term: np.ndarray
    """By shared column; ALWAYS where it is no fixed term's."""
    g: np.ndarray
    """By shared column; FLAT for the intercept and the response."""
    term_g: np.ndarray
    random_g: np.ndarray
    local_g: np.ndarray
    covariate_g: int
    shapes: np.ndarray
    """For each block: its subjects, local columns, rotated subjects and shared columns."""
    indices: np.ndarray
    """Each block's `g` and `columns`, end to end."""
    values: np.ndarray
    """Each block's rows of `inner` and `cross`, end to end."""

    @property
    def g_count(self) -> int:
        return int(max(self.term_g.max(), self.random_g.max(initial=0))) + 1

    def active(self, models: np.ndarray) -> np.ndarray:
        """Which g's each model has."""
        found = models @ (self.term_g[:, None] == np.arange(self.g_count))
        found[..., self.random_g] = True
        return found

    def each(self) -> Iterator[Block]:
        index = value = 0
        for subjects, size, rank, width in self.shapes:
            g, columns = np.split(self.indices[index : (index := index + size + width)], [size])
            rows = self.values[value : (value := value + size * (size + rank * width))]
            inner, cross = np.hsplit(rows.reshape(size, -1), [size])
            yield Block(subjects, g, columns, inner, cross.reshape(size, rank, width))

    @property
    def cost(self) -> float:
        """About how many nanoseconds one evaluation of the evidence takes."""
        _, size, rank, width = self.shapes.T
        local = 150 + size**2 * (3 + 0.08 * rank * width) + 0.08 * size * rank * width**2
        return float(300 + local.sum() + 2 * len(self.gram) ** 2 + 0.03 * len(self.gram) ** 3)


def gather(inner: np.ndarray, cross: np.ndarray, g: np.ndarray) -> list[Block]:
    """Blocks, from each subject's products of local columns with local and with shared ones."""
    lengths = np.einsum("sii->si", inner)
    scale = np.sqrt(lengths.max(axis=0, initial=1e-100))
    pattern = np.round(inner / np.outer(scale, scale) / ROUNDING).astype(np.int64)
    diagonal = ~(pattern * ~np.eye(len(g), dtype=bool)).any(axis=(1, 2))
    alike = defaultdict(list)
    for subject in np.flatnonzero(~diagonal):
        alike[pattern[subject].tobytes()].append(subject)
    blocks = [_block(g, inner[each[0]], cross[each]) for each in alike.values()]

    # Orthogonal columns, such as those of a subject with every cell, are each a block of one.
    for each in np.unique(g):
        subjects, columns = np.nonzero(
            diagonal[:, None] & (g == each) & (lengths > ROUNDING * scale**2)
        )
        length = lengths[subjects, columns]
        kinds = np.round(np.log(length) / ROUNDING)
        for kind in np.unique(kinds):
            same = kinds == kind
            products = cross[subjects[same], columns[same], None]
            blocks.append(_block(np.array([each]), length[same][:1, None], products))
    return blocks


def _block(g: np.ndarray, inner: np.ndarray, cross: np.ndarray) -> Block:
    subjects, size = cross.shape[:2]
    largest = np.abs(cross).max(axis=(0, 1))
    columns = np.flatnonzero(largest > 1e-13 * np.sqrt(inner.max()) * np.sqrt(subjects))
    columns = np.union1d(columns, [cross.shape[2] - 1])
    flat = cross[:, :, columns].reshape(subjects, -1)
    if subjects > 1:
        _, lengths, directions = np.linalg.svd(triangle(flat), full_matrices=False)
        flat = (lengths[:, None] * directions)[lengths >= 1e-12 * lengths[0]]
    return Block(subjects, g, columns, inner, flat.reshape(-1, size, len(columns)).swapaxes(0, 1))


def pack(blocks: list[Block]) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """The `shapes`, `indices` and `values` of `Blocks`."""
    shapes = np.array([(each.subjects, *each.cross.shape) for each in blocks], np.int64)
    indices = [np.r_[each.g, each.columns] for each in blocks]
    values = [np.hstack([each.inner, each.cross.reshape(len(each.g), -1)]) for each in blocks]
    return (
        shapes.reshape(-1, 4),
        np.concatenate([np.zeros(0, np.int64), *indices]),
        np.concatenate([np.zeros(0), *(each.ravel() for each in values)]),
    )


def distinct_rows(flags: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Where each distinct row of flags first occurs, and which of them each row is."""
    packed = np.ascontiguousarray(np.packbits(np.c_[flags, np.ones(len(flags), bool)], axis=1))
    keys = packed[:, 0] if packed.shape[1] == 1 else packed.view(f"V{packed.shape[1]}").ravel()
    return np.unique(keys, return_index=True, return_inverse=True)[1:]
