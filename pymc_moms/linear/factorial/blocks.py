"""An ANOVA design reduced to its cross-products, which are block diagonal with a dense border.

A *subject column* is 0 outside the rows of one subject (or of one level of whichever grouping saves
the most work), so these make the diagonal blocks. The *shared columns* make the border: the
intercept, the other random terms, the fixed terms and the response, in that order. Each column is
multiplied by its prior's scale, so that every g is InverseGamma(1/2, 1/2).
"""

from collections import defaultdict
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

ROUNDING = 1e-10
ALWAYS = FLAT = -1


class SubjectBlock(NamedTuple):
    """Subjects whose own columns have the same inner products, and so share one factorization."""

    subjects: int
    g: np.ndarray
    """The g of each subject column."""
    columns: np.ndarray
    """The shared columns that are not orthogonal to these."""
    inner: np.ndarray
    """The inner products of one subject's columns."""
    cross: np.ndarray
    """Products by own column, subject and shared column, with the subjects rotated into few."""


class DesignSums(NamedTuple):
    """The sufficient statistics of an ANOVA, and which g scales each column, in flat arrays."""

    rows: int
    gram: np.ndarray
    """The inner products of the shared columns."""
    precision: np.ndarray
    """Their prior precision at g = 1: 1 for an effect, and the correlations for covariates."""
    term: np.ndarray
    """The fixed term of each shared column, or ALWAYS."""
    g: np.ndarray
    """The number of each shared column's g; FLAT for the intercept and the response."""
    term_g: np.ndarray
    random_g: np.ndarray
    subject_g: np.ndarray
    covariate_g: int
    """The g's of the fixed terms, the random terms, the subject columns and the covariates."""
    shapes: np.ndarray
    """For each block: its subjects, subject columns, rotated subjects and shared columns."""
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

    def subject_blocks(self) -> Iterator[SubjectBlock]:
        """The blocks that `pack` flattened."""
        index = value = 0
        for subjects, size, rank, width in self.shapes:
            g, columns = np.split(self.indices[index : (index := index + size + width)], [size])
            rows = self.values[value : (value := value + size * (size + rank * width))]
            inner, cross = np.hsplit(rows.reshape(size, -1), [size])
            yield SubjectBlock(subjects, g, columns, inner, cross.reshape(size, rank, width))

    @property
    def cost(self) -> float:
        """About how many nanoseconds one evaluation of the evidence takes."""
        _, size, rank, width = self.shapes.T
        own = 150 + size**2 * (3 + 0.08 * rank * width) + 0.08 * size * rank * width**2
        return float(300 + own.sum() + 2 * len(self.gram) ** 2 + 0.03 * len(self.gram) ** 3)


def gather(inner: np.ndarray, cross: np.ndarray, g: np.ndarray) -> list[SubjectBlock]:
    """Group subjects by their own columns' products with each other (`inner`) and the shared."""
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
        nonzero = lengths > ROUNDING * scale**2
        subjects, columns = np.nonzero(diagonal[:, None] & (g == each) & nonzero)
        length = lengths[subjects, columns]
        kinds = np.round(np.log(length) / ROUNDING)
        for kind in np.unique(kinds):
            same = kinds == kind
            products = cross[subjects[same], columns[same], None]
            blocks.append(_block(np.array([each]), length[same][:1, None], products))
    return blocks


def _block(g: np.ndarray, inner: np.ndarray, cross: np.ndarray) -> SubjectBlock:
    """One block, without the shared columns that are orthogonal to it, and compressed by SVD."""
    subjects, size = cross.shape[:2]
    largest = np.abs(cross).max(axis=(0, 1))
    columns = np.flatnonzero(largest > 1e-13 * np.sqrt(inner.max()) * np.sqrt(subjects))
    columns = np.union1d(columns, [cross.shape[2] - 1])
    flat = cross[:, :, columns].reshape(subjects, -1)
    if subjects > 1:
        _, lengths, directions = np.linalg.svd(np.linalg.qr(flat, mode="r"), full_matrices=False)
        flat = (lengths[:, None] * directions)[lengths >= 1e-12 * lengths[0]]
    cross = flat.reshape(-1, size, len(columns)).swapaxes(0, 1)
    return SubjectBlock(subjects, g, columns, inner, cross)


def pack(blocks: list[SubjectBlock]) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """The blocks as the flat arrays `shapes`, `indices` and `values`, which a kernel can read."""
    shapes = np.array([(each.subjects, *each.cross.shape) for each in blocks], np.int64)
    indices = [np.r_[each.g, each.columns] for each in blocks]
    values = [np.hstack([each.inner, each.cross.reshape(len(each.g), -1)]) for each in blocks]
    flat_indices = np.concatenate([np.zeros(0, np.int64), *indices])
    flat_values = np.concatenate([np.zeros(0), *(each.ravel() for each in values)])
    return shapes.reshape(-1, 4), flat_indices, flat_values
