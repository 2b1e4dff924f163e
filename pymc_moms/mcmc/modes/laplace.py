"""Laplace's approximation at a mode, made to hold at kinks, steps and plateaus too."""

from dataclasses import dataclass

import numpy as np

from pymc_moms.mcmc.modes.objective import Objective


@dataclass(eq=False)
class Mode:
    """A mode of one model and the normal approximation there, on the unconstrained scale."""

    model: tuple[int, ...]
    centre: np.ndarray
    log_density: float
    factor: np.ndarray
    """The Cholesky factor of the covariance; the identity for a coordinate that cannot move."""
    log_mass: float
    scanned: bool = False
    """Whether the search has looked along each coordinate from here."""
    neighbours_tried: bool = False

    def __post_init__(self) -> None:
        self.whitener = np.linalg.inv(self.factor)
        self.sd = np.linalg.norm(self.factor, axis=1)

    def distances(self, points: np.ndarray) -> np.ndarray:
        """The Mahalanobis distance of each row from the mode."""
        return np.linalg.norm((points - self.centre) @ self.whitener.T, axis=1)


def _measure_sds(
    objective: Objective, bounds: np.ndarray, centre: np.ndarray, peak: float, steps: np.ndarray
) -> np.ndarray:
    """The SD along each step, in steps: half the length over which the log density falls by 2."""
    length, short, long = np.full(len(steps), 2.0), *np.full((2, len(steps)), [[0.0], [np.inf]])
    sds, left = np.ones(len(steps)), np.arange(len(steps))
    for _ in range(20):
        moves = length[left, None] * steps[left]
        sides = objective.values(bounds, centre + np.r_[moves, -moves]).reshape(2, -1)
        # A wall on one side must not hide the room on the other.
        fall = np.maximum(peak - np.maximum(sides.mean(axis=0), sides.max(axis=0) - 1), 1e-6)
        short[left] = np.where(fall < 2, length[left], short[left])
        long[left] = np.where(fall < 2, long[left], length[left])
        sds[left] = length[left] / np.sqrt(2 * np.clip(fall, 1, 4))
        guess = length[left] * np.clip(np.sqrt(2 / fall), 0.01, 10)
        between = (1.2 * short[left] < guess) & (guess < long[left] / 1.2)
        length[left] = np.where(between, guess, np.sqrt(short[left] * long[left]))
        left = left[((fall < 1) | (fall > 4)) & (long[left] > 1.5 * short[left])]
        if not len(left):
            break
    return sds


def laplace_approximation(
    objective: Objective,
    model: tuple[int, ...],
    bounds: np.ndarray,
    centre: np.ndarray,
    peak: float,
    scale: np.ndarray,
) -> Mode:
    """Approximate a mode. The Hessian gives the axes, and the density itself the SD along each.

    `peak` is its log density. `scale` has a guess at each SD, and 0 for the coordinates that stay.
    """
    free = np.flatnonzero(scale)
    factor = np.eye(len(centre))
    if len(free):
        steps = np.diag(scale)[free]
        steps *= _measure_sds(objective, bounds, centre, peak, steps)[:, None]
        nearby = centre + 0.05 * np.r_[steps, -steps]
        gradients = objective.gradients(bounds, nearby, steps.sum(axis=0))
        hessian = np.nan_to_num((gradients[len(free) :] - gradients[: len(free)]) @ steps.T / 0.1)
        values, vectors = np.linalg.eigh(np.clip(0.5 * (hessian + hessian.T), -1e3, 1e3))
        axes = (vectors / np.sqrt(np.maximum(np.abs(values), 1e-6))).T @ steps
        axes *= _measure_sds(objective, bounds, centre, peak, axes)[:, None]
        root = np.linalg.qr(axes[:, free]).R
        factor[np.ix_(free, free)] = root.T * np.sign(np.diag(root))
    log_mass = peak + np.log(np.diag(factor)).sum() + 0.5 * len(free) * np.log(2 * np.pi)
    return Mode(model, centre, peak, factor, float(log_mass))
