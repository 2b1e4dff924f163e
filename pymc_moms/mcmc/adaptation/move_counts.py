"""How much of each move a draw gets. The rules count acceptances and never read a clock."""

import math
from dataclasses import dataclass

import numpy as np

from pymc_moms.mcmc.state.tuning import EXCURSION, SURROGATE, Tuning

EXCURSION_RATE = 0.65
FEWEST_EXCURSIONS, MOST_EXCURSIONS = 3, 30
MOST_JUMPS = 30
TRIAL_DRAWS = 20
"""Until the surrogate has served for so many draws, nothing is known against it, or for it."""
PYMC_COST = 5000
"""A turn of PyMC's loop takes about as long as a compiled draw with so many observations."""
MOST_SURPRISE = 0.2
"""A surrogate that errs by more for some term gets random-walk flips beside it."""


@dataclass
class Plan:
    """Running estimates of how well the surrogate serves."""

    surprise: np.ndarray
    """By term: how wrong the surrogate is about a jump's acceptance probability."""
    cost: int
    """That of the rest of a draw, as a number of observations."""
    log_length: float = 2.0
    usable: float = 1.0
    """The share of draws that had a surrogate."""
    age: int = 0
    """Draws since the last fit, and a few more."""
    draws: int = 0
    finished: bool = False

    @property
    def proposals(self) -> int:
        """Surrogate steps in a draw: enough to forget the last model, where that comes cheap."""
        terms = len(self.surprise)
        cheap = min(max(self.cost // 10, 7 * terms), 20 * terms, 600)
        return max(terms, cheap, min(4 * terms, 1000))

    def learn(self, counts: np.ndarray, surprise: np.ndarray, draws: int) -> None:
        """From the moves tried and accepted in a few draws, and the last surprise of each term."""
        self.age, self.draws = self.age + draws, self.draws + draws
        gain = min(draws * (self.age + 3) ** -0.6, 1.0)
        tried, accepted = counts.T
        if tried[SURROGATE]:
            self.usable += (1 - 0.95**draws) * (
                accepted[SURROGATE] / tried[SURROGATE] - self.usable
            )
        if tried[EXCURSION]:
            self.log_length += 2 * gain * (accepted[EXCURSION] / tried[EXCURSION] - EXCURSION_RATE)
            longest = math.log(self.proposals / FEWEST_EXCURSIONS)
            self.log_length = min(max(self.log_length, 0.0), longest)
        seen = surprise >= 0
        self.surprise[seen] += 0.1 * (surprise[seen] - self.surprise[seen])

    def apply(self, tuning: Tuning, observations: int, hamiltonian: bool) -> Tuning:
        """Spend likelihoods on single terms only as far as the surrogate lets them down."""
        terms, length = len(self.surprise), round(math.exp(self.log_length))
        cheap = 500 / (terms * max(observations, 1))
        floor = max(0.1, cheap, 1.0 * (self.usable < 0.8), 0.5 * (not hamiltonian))
        visit = np.minimum(np.maximum(4 * self.surprise, floor), 1.0)
        # A sweep has a fixed cost, so a few full ones are cheaper than many that are nearly empty.
        share = float(visit.max())
        # A jump costs the same likelihood as a whole excursion, so long excursions leave it little.
        jumps = 2 * self.proposals / length if terms > MOST_JUMPS else MOST_JUMPS
        jump_share = share * min(1.0, min(jumps, MOST_JUMPS) / float(visit.sum()))
        untried = self.finished and self.draws < TRIAL_DRAWS
        walk_share = jump_share * (untried or self.surprise.max() > MOST_SURPRISE)
        return tuning._replace(
            visit=visit / share,
            walk_share=float(walk_share if hamiltonian and self.usable > 0.8 else share),
            swaps=0 if self.usable > 0.8 else min(terms, 100),
            jump_share=jump_share,
            excursions=min(max(self.proposals // length, FEWEST_EXCURSIONS), MOST_EXCURSIONS),
            excursion_length=length,
        )
