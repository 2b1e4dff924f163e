"""What warm-up tells the moves, and what the moves report back. No move adapts anything."""

from typing import NamedTuple

import numpy as np

from pymc_moms._jit import inline

# Rows of `Report.counts`.
FLIP, WALK, SWAP, JUMP, EXCURSION, GLIDE, HOP, SURROGATE = range(8)


class Tuning(NamedTuple):
    scale: np.ndarray
    """The random walk's SD for each selectable value: the paper's τ."""
    visit: np.ndarray
    """The chance that a sweep spends a likelihood on each term's flip, and on its walk."""
    partners: np.ndarray
    """Sets of terms to flip together."""
    barker: bool = False
    swaps: int = 0
    jump_share: float = 1.0
    """The chance of an informed jump, as a share of `visit`."""
    walk_share: float = 1.0
    """The chance that a draw has a random-walk sweep at all."""
    excursions: int = 1
    excursion_length: int = 1
    glides: int = 1
    glide_size: float = 1.0


class Report(NamedTuple):
    counts: np.ndarray
    """Tried and accepted, by kind of move."""
    walked: np.ndarray
    """For each selectable value, whether its walk was accepted, or −1 if it took none."""
    surprise: np.ndarray
    """For each term, how far a jump's acceptance probability was from the surrogate's, or −1."""


def new_report(values: int, terms: int) -> Report:
    return Report(np.zeros((8, 2), np.int64), np.full(values, -1.0), np.full(terms, -1.0))


@inline
def note(report: Report, kind: int, accepted: bool) -> None:
    report.counts[kind, 0] += 1
    report.counts[kind, 1] += accepted
