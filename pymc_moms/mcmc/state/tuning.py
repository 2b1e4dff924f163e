"""What warm-up tells the moves, and what the moves report back. No move adapts anything."""

from typing import NamedTuple

import numpy as np

from pymc_moms.numerics.jit import inline

# Rows of `Report.counts`.
KINDS = 9
FLIP, WALK, SWAP, JUMP, EXCURSION, HAMILTONIAN, SUBSPACE_JUMP, SURROGATE, MODE_JUMP = range(KINDS)
# Entries of `Report.trajectory`.
KINETIC, LEAPFROGS, DEPTH, DIVERGED, ACCEPTANCE = range(5)
# Entries of `Tuning.stepping`: all but the first are the state of its dual averaging.
STEP_SIZE, LOG_AVERAGE, LOG_CENTRE, SHORTFALL, ADAPTED, TARGET_ACCEPT = range(6)


class Tuning(NamedTuple):
    scale: np.ndarray
    """The random walk's SD for each selectable value: the paper's τ."""
    visit: np.ndarray
    """The chance that a sweep spends a likelihood on each term's flip, and on its walk."""
    partners: np.ndarray
    """Sets of terms to flip together."""
    stepping: np.ndarray
    weaving: np.ndarray
    """By hyperparameter: the chance that a draw interweaves it, and the width of its slices."""
    barker: bool = False
    swaps: int = 0
    between_models: bool = True
    jump_share: float = 1.0
    """The chance of an informed jump, as a share of `visit`."""
    walk_share: float = 1.0
    """The chance that a draw has a random-walk sweep at all."""
    excursions: int = 1
    excursion_length: int = 1
    doublings: int = 1
    reach: np.ndarray = np.zeros(0)
    """By value, the SD of a long step toward another mode; 0 or empty where none is known."""


class Report(NamedTuple):
    counts: np.ndarray
    """Tried and accepted in this draw, by kind of move."""
    walked: np.ndarray
    """For each selectable value, whether its walk was accepted, or −1 if it took none."""
    surprise: np.ndarray
    """For each term, how far a jump's acceptance probability was from the surrogate's, or −1."""
    trajectory: np.ndarray


def new_report(values: int, terms: int) -> Report:
    counts = np.zeros((KINDS, 2), np.int64)
    return Report(counts, np.full(values, -1.0), np.full(terms, -1.0), np.zeros(5))


@inline
def has_modes(tuning: Tuning, j: int) -> bool:
    return len(tuning.reach) > 0 and tuning.reach[j] > 0


@inline
def note(report: Report, kind: int, accepted: bool) -> None:
    report.counts[kind, 0] += 1
    report.counts[kind, 1] += accepted
