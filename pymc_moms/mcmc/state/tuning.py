"""The settings that warm-up gives the moves, and the diagnostics that the moves report back."""

from typing import NamedTuple

import numpy as np

from pymc_moms.numerics.jit import inline

# Rows of `MoveReport.counts`. `SURROGATE_FIT` counts the draws in which a surrogate could be built.
KINDS = 9
FLIP, WALK, SWAP, JUMP, SURROGATE_TRANSITION = range(5)
HAMILTONIAN, SUBSPACE_JUMP, SURROGATE_FIT, MODE_JUMP = range(5, KINDS)
# Entries of `MoveReport.trajectory`.
KINETIC, LEAPFROGS, DEPTH, DIVERGED, ACCEPTANCE = range(5)
# The first entry of `Tuning.stepping`. The others belong to `adaptation.step_size`.
STEP_SIZE = 0


class Tuning(NamedTuple):
    """The moves' settings. Only warm-up changes them."""

    scale: np.ndarray
    """The random walk's SD for each selectable value: τ in van den Bergh et al."""
    visit: np.ndarray
    """By term: the chance that a sweep tries to flip it, and to move its coefficients."""
    partners: np.ndarray
    """Sets of correlated terms to flip together, as rows padded with −1."""
    stepping: np.ndarray
    """The step size of NUTS, and the state of its adaptation."""
    interweaving: np.ndarray
    """Two rows, by hyperparameter: how often a draw interweaves it, and the width of its slices."""
    barker: bool = False
    """Whether moves between models use Barker's acceptance rule, and not Metropolis's."""
    swaps: int = 0
    """How many swaps a random-walk sweep tries."""
    between_models: bool = True
    """False while warm-up keeps the chain in the full model."""
    jump_share: float = 1.0
    """The chance of an informed jump, as a share of `visit`."""
    walk_share: float = 1.0
    """The chance that a draw has a random-walk sweep at all."""
    transitions: int = 1
    transition_length: int = 1
    """With `transitions`: the surrogate transitions in a draw, and the steps in each."""
    doublings: int = 1
    """The greatest depth of a NUTS tree."""
    long_scale: np.ndarray = np.zeros(0)
    """By value, the SD of a long step toward another mode; 0 or empty where none is known."""


class MoveReport(NamedTuple):
    """What the moves record, for warm-up and for the fit's `sample_stats`."""

    counts: np.ndarray
    """Attempts and acceptances in this draw, with a row for each kind of move."""
    walked: np.ndarray
    """For each selectable value, whether its walk was accepted, or −1 if it took none."""
    discrepancy: np.ndarray
    """By term: how far a jump's acceptance probability was from the surrogate's, or −1."""
    trajectory: np.ndarray
    """Of the last NUTS move: kinetic energy, leapfrogs, depth, divergence and acceptance rate."""


@inline
def has_modes(tuning: Tuning, j: int) -> bool:
    """Whether warm-up found that selectable value j has several modes."""
    return len(tuning.long_scale) > 0 and tuning.long_scale[j] > 0


@inline
def count_attempt(report: MoveReport, kind: int, accepted: bool) -> None:
    report.counts[kind, 0] += 1
    report.counts[kind, 1] += accepted
