"""A distribution over models that resembles some draws, and whose probabilities are known exactly.

Each term is in with a probability that is linear in the terms before it, as in the linear
conditionals family of Schäfer and Chopin (2013). That form is exact for the usual kinds of
dependence: one of several correlated predictors, and a beta-binomial prior.
"""

import numpy as np

from pymc_moms.space.model_space import ModelSpace

COMMON = 10
"""A term that is in, or out, in fewer draws is taken to be independent of the others."""
MOST_LINKED = 2000
CLEAR = 4.0
"""A correlation is used if it is so many standard errors from 0."""
FLOOR = 0.02
"""The least share of its marginal probability that a term keeps for being in, and for being out."""


class Reference:
    """Linear conditionals fitted to `models`, which are rows of flags by term."""

    def __init__(self, space: ModelSpace, models: np.ndarray) -> None:
        draws, inside = len(models), models.sum(axis=0)
        rarer = np.minimum(inside, draws - inside)
        # The terms never seen share as much as those seen once have (Good, 1953).
        unseen = min(((rarer == 1).sum() + 1) / ((space.free & (rarer == 0)).sum() + 1), 0.5)
        chance = np.clip(inside, unseen, draws - unseen) / draws
        self.chance = np.where(space.free, chance, space.always)

        common = np.argsort(-rarer, kind="stable")[: min((rarer >= COMMON).sum(), MOST_LINKED)]
        self.linked = np.array(sorted(common, key=lambda t: len(space.ancestors[t])), int)
        place = {t: j for j, t in enumerate(self.linked)}
        self.parents = [[place[p] for p in space.parents[t] if p in place] for t in self.linked]
        flags = models[:, self.linked]
        self.levels, self.slopes = np.zeros(len(place)), np.zeros((len(place), len(place)))
        for j, parents in enumerate(self.parents):
            possible = flags[flags[:, parents].all(axis=1), : j + 1]
            self.levels[j], self.slopes[j, :j] = _regress(possible[:, :j], possible[:, j])

    def draw(self, count: int, rng: np.random.Generator) -> np.ndarray:
        """Independent models. Some may break a restriction of the model space."""
        models = rng.random((count, len(self.chance))) < self.chance
        flags = np.zeros((count, len(self.linked)))
        for j in range(len(self.linked)):
            flags[:, j] = rng.random(count) < self._conditional(flags, j)
        models[:, self.linked] = flags != 0
        return models

    def log_probability(self, models: np.ndarray) -> np.ndarray:
        chance, flags = np.tile(self.chance, (len(models), 1)), 1.0 * models[:, self.linked]
        for j, term in enumerate(self.linked):
            chance[:, term] = self._conditional(flags, j)
        return np.log(np.where(models, chance, 1 - chance)).sum(axis=1)

    def _conditional(self, flags: np.ndarray, j: int) -> np.ndarray:
        """The probability of linked term `j`, given the `flags` of those before it."""
        marginal, linear = self.chance[self.linked[j]], flags[:, :j] @ self.slopes[j, :j]
        chance = np.clip(self.levels[j] + linear, FLOOR * marginal, 1 - FLOOR * (1 - marginal))
        return np.asarray(chance * flags[:, self.parents[j]].all(axis=1))


def _regress(earlier: np.ndarray, flag: np.ndarray) -> tuple[float, np.ndarray]:
    """The least-squares level and slopes, on the number of earlier terms and those that matter."""
    means, response = earlier.mean(axis=0), flag - flag.mean()
    centred = earlier - means
    noise = np.sqrt((response @ response) * means * (1 - means))
    chosen = np.flatnonzero(np.abs(response @ centred) > CLEAR * noise)
    design = np.c_[centred[:, chosen], centred.sum(axis=1)]
    found = np.linalg.solve(design.T @ design + np.eye(len(chosen) + 1), design.T @ response)
    slopes = np.full(len(means), found[-1])
    slopes[chosen] += found[:-1]
    return flag.mean() - means @ slopes, slopes
