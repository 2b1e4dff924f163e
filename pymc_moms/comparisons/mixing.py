"""Which draws of which fits make up a model-averaged fit."""

from collections.abc import Sequence

import numpy as np


def mix(
    probability: np.ndarray, available: Sequence[int], chains: int, rng: np.random.Generator
) -> tuple[np.ndarray, np.ndarray]:
    """By chain and draw: a model's number, and the number of one of its `available` draws.

    There are as many draws as the largest fit has, or fewer if a draw would have to repeat.
    Systematic sampling gives each model its share to within one draw. A model's draws are evenly
    spaced and stay in order, so that its autocorrelation and its chains' disagreement still show.
    """
    with np.errstate(divide="ignore", over="ignore"):
        total = int(min(max(available), np.min(available / probability) + 1e-6))
    chains = min(chains, total)
    total -= total % chains
    edges = np.cumsum(probability)
    ordered = np.searchsorted(edges / edges[-1], _evenly(total, rng), side="right")
    model = rng.permuted(ordered.reshape(-1, chains).T, axis=1)
    draw = np.zeros(model.shape, int)
    for k, count in enumerate(np.bincount(ordered).tolist()):
        draw[model == k] = (_evenly(count, rng) * available[k]).astype(int)
    return model, draw


def _evenly(count: int, rng: np.random.Generator) -> np.ndarray:
    """Equally spaced points between 0 and 1, from a random start."""
    return (np.arange(count) + rng.random()) / max(count, 1)
