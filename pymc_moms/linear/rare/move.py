"""The move of a bridge, which takes the models of one chain to where another chain is.

It flips the terms about which the chains disagree, and draws the uncertain ones again by a `scan`.
Faint terms, which may be very many, need no scan. Those leave before it, and new ones enter after
it, each with its own probability. The move back has the same three steps.
"""

from typing import NamedTuple

import numpy as np

from pymc_moms.evidence.question import holds
from pymc_moms.linear.rare.model_chain import ModelChain
from pymc_moms.linear.rare.scan import Target, scan
from pymc_moms.linear.rare.weights import log_weights

SCANNED = 1e-3
"""A term is scanned unless its probability is so near to 0 on both sides, or so near to 1."""
BATCH = 256
"""Models are moved in batches, because the work grows as the square of the columns in use."""


class Move(NamedTuple):
    """One direction of a bridge. The terms that it does not name stay as they are."""

    here: ModelChain
    there: ModelChain
    flipped: np.ndarray
    scanned: np.ndarray
    faint: np.ndarray

    def log_ratios(self, first: int, last: int) -> np.ndarray:
        """The log Hastings ratio of moving each of these draws."""
        batches = np.array_split(self.here.models(first), (last - first) // BATCH or 1)
        arrived = np.concatenate([self._log_arrivals(models) for models in batches])
        return arrived - self.here.log_weights[first:]

    def _log_arrivals(self, models: np.ndarray) -> np.ndarray:
        """The log of each moved model's weight times the Hastings factor. It changes `models`."""
        here, there, rng = self.here, self.there, self.here.work.rng
        old, new = (np.clip(each.survey.chance[self.faint], 1e-9, 0.5) for each in (here, there))
        entering = rng.random((len(models), len(new))) < new
        found = _log_chance(models[:, self.faint], old) - _log_chance(entering, new)
        models[:, self.faint] = False
        moved = models.copy()
        moved[:, self.flipped] ^= True
        lands = holds(moved, there.event) & (there.problem.space.log_weight(moved) > -np.inf)
        found[~lands], moved = -np.inf, moved[lands]
        if len(moved) and len(self.scanned):
            source, goal = (Target(each.problem, each.survey.g) for each in (here, there))
            found[lands] += scan(source, goal, models[lands], moved, self.scanned, rng)
        if len(moved):
            moved[:, self.faint] = entering[lands]
            found[lands] += log_weights(there.problem, moved)
        return found


def _log_chance(flags: np.ndarray, chance: np.ndarray) -> np.ndarray:
    return np.einsum("ij,j", flags, np.log(chance / (1 - chance))) + np.log1p(-chance).sum()


def moves_between(start: ModelChain, end: ModelChain) -> tuple[Move, Move]:
    """The move from the start to the end, and its reverse."""
    flipped = np.abs(start.models().mean(axis=0) - end.models().mean(axis=0)) > 0.5
    free = start.problem.space.free
    free[[*start.event, *end.event]] = False
    faint = free & start.survey.faint & end.survey.faint & ~flipped
    chances = np.array([start.survey.chance, end.survey.chance])
    scanned = free & ~faint & (chances.max(axis=0) > SCANNED) & (chances.min(axis=0) < 1 - SCANNED)
    # Near a perfect fit the scan's cross-products have no digits left.
    scanned &= min(start.survey.unexplained, end.survey.unexplained) > 1e-8
    forward = Move(start, end, *map(np.flatnonzero, (flipped, scanned, faint)))
    return forward, forward._replace(here=end, there=start, scanned=forward.scanned[::-1])
