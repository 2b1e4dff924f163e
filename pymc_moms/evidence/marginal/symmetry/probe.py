"""A log density, and whether two of its values are equal but for rounding."""

from collections.abc import Callable, Iterable

import numpy as np

from pymc_moms.evidence.marginal.symmetry.groups import Coordinates

WITNESSES = 4
"""The number of draws at which a symmetry must hold."""
BATCH = 2**22
"""The most numbers to hold at once."""


class Probe:
    """Evaluates the log density in expanded coordinates, and knows its rounding error."""

    def __init__(
        self,
        coordinates: Coordinates,
        draws: np.ndarray,
        log_density: Callable[[np.ndarray], np.ndarray],
    ) -> None:
        self.coordinates, self.log_density = coordinates, log_density
        chosen = np.linspace(0, len(draws) - 1, WITNESSES).astype(int)
        self.draws = coordinates.expand(draws[chosen])
        # Third differences over steps this short hold nothing but rounding error. It must be
        # measured, since a model may compute any of its parts in single precision.
        points = draws[chosen[:2]]
        step = np.minimum(1e-6 * abs(points), 1e-4 * abs(points[0] - points[1]))
        step[:, coordinates.mask("discrete")[: coordinates.size]] = 0
        nearby = [points + steps * step for steps in (1, 2, 3)]
        values = np.asarray(log_density(np.concatenate([draws[chosen], *nearby])), float)
        self.values = values[:WITNESSES]
        lines = np.vstack([values[:2], values[WITNESSES:].reshape(3, 2)])
        self.scale = 10 + abs(self.values[np.isfinite(self.values)]).max(initial=0)
        noise = np.nan_to_num(abs(np.diff(lines, n=3, axis=0)).max()) / self.scale
        single = np.array_equal(values, values.astype(np.float32))
        self.precision = float(np.clip(4 * min(noise, 1), 5e-7 if single else 1e-11, 5e-6))

    def __call__(self, batches: Iterable[np.ndarray]) -> np.ndarray:
        """The log density at all the batches' points, in as few calls as memory allows."""
        values, waiting, held = [np.empty(0)], [], 0
        for batch in batches:
            waiting.append(batch)
            held += batch.size
            if held > BATCH:
                values.append(self.log_density(self.coordinates.reduce(np.vstack(waiting))))
                waiting, held = [], 0
        if waiting:
            values.append(self.log_density(self.coordinates.reduce(np.vstack(waiting))))
        return np.concatenate(values)

    def differ(self, first: np.ndarray, second: np.ndarray) -> np.ndarray:
        """Where two log densities are known to differ: not where neither is finite."""
        tolerance = self.precision * (self.scale + np.minimum(abs(first), abs(second)))
        return (abs(first - second) > tolerance) | (np.isfinite(first) != np.isfinite(second))

    def keeps(self, images: Iterable[np.ndarray], witnesses: int = WITNESSES) -> np.ndarray:
        """For each image of the first `witnesses` draws, whether it has their densities."""
        values = self(images).reshape(-1, witnesses)
        return (np.isfinite(values) & ~self.differ(values, self.values[:witnesses])).all(axis=1)
