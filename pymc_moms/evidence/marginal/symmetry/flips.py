"""The parts of a joint sign flip that can be flipped alone, such as each factor of several."""

from collections.abc import Iterator
from itertools import islice, product

import numpy as np

from pymc_moms.evidence.marginal.symmetry.probe import Probe

MOST_EVALUATIONS = 40_000
"""The most to spend on testing coordinates one by one."""


def split_flip(probe: Probe, positions: np.ndarray) -> list[np.ndarray]:
    """Disjoint sets of the positions, each of whose negation keeps the density."""
    if positions.size == 1 or positions.max() >= probe.coordinates.size:
        return [positions]  # A part of a zero-sum vector cannot be negated.
    for parts in _slices(probe, positions):
        if _are_symmetries(probe, parts[:1])[0] and _are_symmetries(probe, parts).all():
            return parts
    if 2 * positions.size > MOST_EVALUATIONS:
        return [positions]
    alone = _are_symmetries(probe, list(positions[:, None]), witnesses=1)
    parts = [*positions[alone, None], *_components(probe, positions[~alone])]
    valid = _are_symmetries(probe, parts)
    rest = [part for part, holds in zip(parts, valid) if not holds]
    # The whole is a symmetry, so what the valid parts leave of it is one too.
    return [part for part, holds in zip(parts, valid) if holds] + (
        [np.concatenate(rest)] if rest else []
    )


def _negated(points: np.ndarray, positions: np.ndarray) -> np.ndarray:
    images = points.copy()
    images[:, positions] *= -1
    return images


def _are_symmetries(
    probe: Probe, parts: list[np.ndarray], witnesses: int | None = None
) -> np.ndarray:
    draws = probe.draws[:witnesses]
    return probe.keeps((_negated(draws, part) for part in parts), len(draws))


def _slices(probe: Probe, positions: np.ndarray) -> Iterator[list[np.ndarray]]:
    """The ways to cut the variables along an axis that they may share, the finest first."""
    blocks = [each for each, _ in probe.coordinates.blocks if each.flat[0] in positions]
    for length in sorted(set(blocks[0].shape) - {1}, reverse=True):
        options = [np.flatnonzero(np.array(block.shape) == length) for block in blocks]
        for axes in islice(product(*options), 32):
            rows = [b.swapaxes(0, axis).reshape(length, -1) for b, axis in zip(blocks, axes)]
            yield list(np.hstack(rows))


def _components(probe: Probe, positions: np.ndarray) -> Iterator[np.ndarray]:
    """Sets of coordinates whose signs interact, as a column of packed triangular loadings.

    With the rest at 0, a coordinate's sign matters only if some of its own set are not at 0.
    """
    origin, left, spent = probe.draws[:1].copy(), positions, 0
    origin[0, positions] = 0
    # Not the draw's own values, some of which are too near 0 to have an effect.
    offsets = np.zeros(origin.size)
    offsets[positions] = np.copysign(
        abs(probe.draws[:, positions]).max(axis=0), probe.draws[0, positions]
    )

    def moved(point: np.ndarray, where: np.ndarray, sign: float) -> np.ndarray:
        point = point.copy()
        point[0, where] = sign * offsets[where]
        return point

    while left.size:
        part, left = left[:1], left[1:]
        while left.size and not (part.size > 1 and _are_symmetries(probe, [part])[0]):
            spent += 2 * left.size
            if spent > MOST_EVALUATIONS:
                yield np.concatenate([part, left])
                return
            start = moved(origin, part, 1)
            values = probe(moved(start, where, sign) for where in left for sign in (1, -1))
            linked = probe.differ(values[::2], values[1::2])
            if not linked.any():
                break
            part, left = np.concatenate([part, left[linked]]), left[~linked]
        yield part
