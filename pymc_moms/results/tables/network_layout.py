"""The positions of a network's nodes in a picture, by the method of Kamada and Kawai (1989).

No random number is used, and the start follows from the weights, so another run of the sampler
moves most nodes very little. Sizes are in units of the labels' font size.
"""

import textwrap
from collections.abc import Sequence

import numpy as np
from scipy.linalg import orthogonal_procrustes
from scipy.sparse.csgraph import floyd_warshall

ROUND_UP_TO = 4
"""Labels of so many characters fit in circles."""
_LINE_LENGTH = 14
_MARGIN = 2.5
"""The space between two nodes, so that the edge that joins them shows."""
_CROWDING = 0.45
"""The share of the picture that the nodes take up, with their margins."""


def wrap(name: str) -> str:
    """A long name on several lines, with nothing left out."""
    width = max(_LINE_LENGTH, round(2.5 * len(name) ** 0.5))
    if len(name) <= width:
        return name
    breakable = name.replace("_", "_\t")
    pieces = textwrap.wrap(breakable, width, expand_tabs=False, replace_whitespace=False)
    return "\n".join(pieces).replace("\t", "")


def node_sizes(names: Sequence[str]) -> np.ndarray:
    """The approximate width and height of each node."""
    longest = max(map(len, names))
    if longest <= ROUND_UP_TO:
        return np.full((len(names), 2), max(2.4, 1.0 + 0.7 * longest))
    lines = [wrap(name).split("\n") for name in names]
    return np.array([(0.9 + 0.62 * max(map(len, each)), 0.8 + 1.2 * len(each)) for each in lines])


def side_for(sizes: np.ndarray) -> float:
    """The side of a square in which there is room for these nodes."""
    room = sizes + _MARGIN
    return float(max(np.sqrt(room.prod(axis=1).sum() / _CROWDING), 2 * room.max(), 24.0))


def lay_out(weights: np.ndarray, names: Sequence[str]) -> np.ndarray:
    """Positions between −1 and 1, at which strong edges are short and labels are apart."""
    import networkx as nx

    graph, strength = nx.empty_graph(len(names)), np.abs(weights)
    circle = np.array(list(nx.circular_layout(graph).values()), float) * [1, -1]
    positions = circle
    if len(names) > 3 and strength.any():
        # Against a typical node's strongest edge, so that one huge edge does not hide the others.
        strongest = strength.max(axis=1)
        usual = max(np.median(strongest), 0.1 * strongest.max())
        distance = floyd_warshall(1 / (0.25 + np.minimum(strength / usual, 1.0)))
        start = _turn(_classical_scaling(distance), circle) + 0.05 * circle
        lengths = {node: dict(enumerate(row)) for node, row in enumerate(distance)}
        found = nx.kamada_kawai_layout(graph, dist=lengths, pos=dict(enumerate(start)))
        positions = _turn(np.array(list(found.values())), circle)
    positions = positions - 0.5 * (positions.max(axis=0) + positions.min(axis=0))
    sizes = node_sizes(names)
    return _separate(positions / np.abs(positions).max(), (sizes + _MARGIN) * 2 / side_for(sizes))


def _classical_scaling(distance: np.ndarray) -> np.ndarray:
    """Points in the plane with about these distances, by classical multidimensional scaling."""
    centring = np.eye(len(distance)) - 1 / len(distance)
    values, vectors = np.linalg.eigh(-0.5 * centring @ distance**2 @ centring)
    return vectors[:, -2:] * np.sqrt(np.abs(values[-2:]))


def _turn(positions: np.ndarray, circle: np.ndarray) -> np.ndarray:
    """Rotate or reflect a layout so that the nodes run clockwise, as far as they can."""
    return positions @ orthogonal_procrustes(positions, circle)[0]


def _separate(positions: np.ndarray, sizes: np.ndarray) -> np.ndarray:
    """Push apart the nodes whose rounded boxes overlap."""
    needed = 0.5 * (sizes[:, None] + sizes)
    for _ in range(500):
        apart = positions[:, None] - positions
        gap = ((apart / needed) ** 4).sum(axis=2) ** 0.25
        np.fill_diagonal(gap, 1.0)
        if gap.min() > 0.99:
            break
        push = np.maximum(1 - gap, 0.0) / np.maximum(gap, 1e-12)
        positions = np.clip(positions + 0.3 * (push[..., None] * apart).sum(axis=1), -1, 1)
    return positions
