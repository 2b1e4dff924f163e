"""The reference distribution: a standard normal, taken through maps that are fitted in turn.

This is a normalizing flow, small enough to be fitted by least squares. Draws that the fit has not
seen decide which maps are kept.
"""

import contextlib
from collections.abc import Callable, Sequence
from typing import NamedTuple

import numpy as np
from scipy.stats import chi2

from pymc_moms.evidence.marginal.location_scale import LocationScale
from pymc_moms.evidence.marginal.maps import Affine, Map, Neighbours, Skew, Softplus, mean_product

FEW = 100
"""The smallest variables, up to so many elements together, are the ones that others depend on."""
MOST_HYPERPARAMETERS, MOST_DENSE, MOST_HELD_OUT = 6, 1200, 200
NONE = np.zeros(0, int)


class Group(NamedTuple):
    """The columns of one of the model's variables, and its place in a hierarchy."""

    columns: np.ndarray
    is_scale: bool
    is_effects: bool


class Reference:
    """A normalized distribution. Its `maps` lead from the model's coordinates to normal ones."""

    def __init__(self, maps: Sequence[Map], size: int) -> None:
        self.maps, self.size = maps, size

    def from_normal(self, z: np.ndarray) -> tuple[list[np.ndarray], np.ndarray]:
        """The points before and after each map, the model's last; and the log density at those."""
        path, log_density = [z], _log_normal(z)
        for each in reversed(self.maps):
            x, log_det = each.from_normal(path[-1])
            path.append(x)
            log_density -= log_det
        return path, log_density

    def to_normal(self, x: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The normal coordinates of some points, and the log density at the points."""
        log_density = np.zeros(len(x))
        for each in self.maps:
            x, log_det = each.to_normal(x)
            log_density -= log_det
        return x, log_density + _log_normal(x)

    def score(self, path: list[np.ndarray], score: np.ndarray) -> np.ndarray:
        """A score in normal coordinates, from that at the end of a path of `from_normal`."""
        for each, z in zip(self.maps, path[-2::-1]):
            score = each.score(z, score)
        return score


def _log_normal(z: np.ndarray) -> np.ndarray:
    return -0.5 * (np.einsum("ij,ij->i", z, z) + z.shape[1] * np.log(2 * np.pi))


class _Fitter:
    """The maps so far, and the draws after them. The last few draws are held out."""

    def __init__(self, x: np.ndarray, score: np.ndarray, log_density: Callable) -> None:
        split = len(x) - min(len(x) // 4, MOST_HELD_OUT)
        self.x, self.score, self.maps = x[:split], score[:split], list[Map]()
        self._held_out, self._log_density = x[split:], log_density(slice(split, None))

    def add(self, chosen: Map) -> None:
        self.maps.append(chosen)
        self.x = chosen.to_normal(self.x)[0]
        self.score = chosen.score(self.x, self.score)
        self._held_out, log_det = chosen.to_normal(self._held_out)
        self._log_density = self._log_density + log_det

    @np.errstate(all="ignore")
    def remove_ends(self, ends: np.ndarray) -> None:
        """Take the ends of the columns to infinity: the lower ones, and then the upper ones."""
        for side in range(2):
            if len(columns := np.flatnonzero(np.isfinite(ends[side]))):
                own, end = self.x[:, columns], ends[side, columns]
                self.add(Softplus(columns, end, np.sign(own[0] - end) * 0.3 * own.std(axis=0)))
                ends = self.maps[-1].to_normal(ends)[0]

    def replace_useless_scores(self) -> None:
        """Give a normal's score to the columns whose own would mislead, or that have none."""
        if (useless := breaks_stein(self.x, self.score)).any():
            normal = (self.x.mean(axis=0) - self.x) / self.x.var(axis=0)
            self.score = np.where(useless, normal, self.score)

    def add_best(self, candidates: Callable[[np.ndarray, np.ndarray], Sequence[Map]]) -> None:
        """Add the candidate that leaves the log ratios most even, unless no map does better."""
        with contextlib.suppress(np.linalg.LinAlgError):
            maps = candidates(self.x, self.score)
            spreads = [self._spread(*each.to_normal(self._held_out)) for each in maps]
            if min(spreads) < self._spread(self._held_out, 0.0):
                self.add(maps[int(np.argmin(spreads))])

    def _spread(self, z: np.ndarray, log_det: np.ndarray | float) -> float:
        """A mean loss in the log ratios' deviations: quadratic near 0, and logarithmic far out.

        A draw deep in a funnel can deviate by thousands, and yet costs a bridge only that draw.
        """
        log_ratios = (self._log_density + log_det - _log_normal(z))[np.isfinite(self._log_density)]
        half = 0.5 * (log_ratios - np.median(log_ratios)) if len(log_ratios) else np.zeros(1)
        return float(np.nan_to_num(np.log(np.logaddexp(half, -half)).mean(), nan=np.inf))


def breaks_stein(x: np.ndarray, score: np.ndarray) -> np.ndarray:
    """The columns whose score cannot be that of the draws, as where a density ends abruptly."""
    sd, spread = x.std(axis=0), score.std(axis=0)
    product = mean_product(x - x.mean(axis=0), score)
    noise = 0.15 + 6 / np.sqrt(len(x))
    holds = np.abs(score.mean(axis=0)) < noise * spread
    return ~(holds & (np.abs(product + 1) < 1.5 * noise * np.maximum(sd * spread, 1)))


def fit_reference(
    x: np.ndarray,
    score: np.ndarray,
    log_density: Callable[[slice], np.ndarray],
    groups: Sequence[Group],
    ends: np.ndarray,
) -> Reference:
    """Fit the reference to draws and their scores. `log_density` evaluates some rows of them.

    `ends` has each column's lower and upper end, or NaN where the draws come near none.
    """
    size = x.shape[1]
    if not size:
        return Reference([], 0)
    fitter = _Fitter(x, score, log_density)
    fitter.remove_ends(ends)
    fitter.replace_useless_scores()
    fitter.add(LocationScale(fitter.x, fitter.score, slice(None), NONE, NONE))

    groups = sorted(groups, key=lambda each: (each.is_effects, len(each.columns)))
    fits = np.cumsum([len(each.columns) for each in groups]) <= min(FEW, len(x) // 10)
    for k, group in reversed(list(enumerate(groups))):
        parents = [each for each, small in zip(groups[:k], fits) if small]
        if parents and (group.is_effects or not fits[k]):
            fitter.add(LocationScale(fitter.x, fitter.score, group.columns, *_roles(parents)))

    if not fits.all():
        few = np.concatenate([NONE, *(each.columns for each, small in zip(groups, fits) if small)])
        if len(few):
            fitter.add_best(lambda x, score: Affine.candidates(x, score, few))
        # The mean square of a score is 1 plus about the squares of its partial correlations.
        if size > FEW and np.square(fitter.score).mean() > 1.1:
            fitter.add_best(lambda x, score: [Neighbours(x, score)])
    if size <= min(MOST_DENSE, 0.7 * len(fitter.x)):
        fitter.add_best(lambda x, score: Affine.candidates(x, score, slice(None)))
    fitter.add_best(lambda x, score: [Skew(x, score)])
    return Reference(fitter.maps, size)


def _roles(parents: Sequence[Group]) -> tuple[np.ndarray, np.ndarray]:
    """The columns of these variables that may set the scale of others, and the rest of them."""
    scales = sorted(parents, key=lambda each: not each.is_scale)
    columns = np.concatenate([each.columns for each in scales])
    few = len(columns) <= MOST_HYPERPARAMETERS
    count = sum(len(each.columns) for each in parents if few or each.is_scale)
    count = min(count, MOST_HYPERPARAMETERS)
    return columns[:count], columns[count:]


def main_mode(x: np.ndarray, score: np.ndarray) -> np.ndarray:
    """The rows of the largest cluster of draws that lies apart from the others; or all rows.

    A cluster grows from the draws around one, by taking in those within its own normal's reach.
    """
    count, size = x.shape
    local = x * np.where((spread := score.std(axis=0)) > 0, spread, 1 / x.std(axis=0))
    reach, clusters = 1.2 * chi2.isf(1e-3, size), []
    for seed in np.linspace(0, count - 1, 8).astype(int):
        rows = np.argsort(np.square(local - local[seed]).sum(axis=1))[: 20 + 2 * size]
        for _ in range(30):
            deviation = local - local[rows].mean(axis=0)
            precision = np.linalg.pinv(deviation[rows].T @ deviation[rows] / len(rows))
            near = np.flatnonzero(((deviation @ precision) * deviation).sum(axis=1) < reach)
            if len(near) <= len(rows):
                break
            rows = near
        clusters += [rows] if 40 + 4 * size < len(rows) < 0.97 * count else []
    return max(clusters, key=len, default=np.arange(count))
