"""Learning in warm-up which terms the collapsed sampler should flip together."""

import itertools

import numpy as np

LEAST_CORRELATION = 0.12
LEAST_ACCEPTANCE = 0.03


def suggest(included: np.ndarray, terms: np.ndarray) -> np.ndarray:
    """Pairs and triples of terms whose indicators were correlated, as rows padded with −1."""
    varying = np.flatnonzero(included.var(axis=0) > 0.01)
    if len(varying) < 2:
        return np.zeros((0, 3), np.int64)
    strength = np.abs(np.corrcoef(included[:, varying].T))
    np.fill_diagonal(strength, 0.0)
    least = max(LEAST_CORRELATION, 4 / np.sqrt(len(included)))
    found = set()
    for i, row in enumerate(strength):
        near = [j for j in np.argsort(-row)[:4] if row[j] > least]
        found |= {(*sorted((i, j)), -1) for j in near}
        found |= {tuple(sorted((i, j, k))) for j, k in itertools.combinations(near, 2)}
    sets = np.array(sorted(found), np.int64).reshape(-1, 3)
    return np.where(sets >= 0, terms[varying[sets]], -1)


def worth_keeping(sets: np.ndarray, rates: np.ndarray, most: int) -> np.ndarray:
    """The sets whose flips were accepted most often."""
    best = np.argsort(-rates, kind="stable")[:most]
    return sets[np.sort(best[rates[best] > LEAST_ACCEPTANCE])]
