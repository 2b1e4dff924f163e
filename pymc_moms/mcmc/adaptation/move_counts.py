"""How often each move runs in a draw. The rules count acceptances and never read a clock."""

import math
from dataclasses import dataclass

import numpy as np

from pymc_moms.mcmc.state.tuning import SURROGATE_FIT, SURROGATE_TRANSITION, Tuning

TRANSITION_RATE = 0.65
"""The acceptance rate to which the length of a surrogate transition is tuned."""
FEWEST_TRANSITIONS, MOST_TRANSITIONS = 3, 30
MOST_JUMPS = 30
TRIAL_DRAWS = 20
"""Until the surrogate has served for so many draws, nothing is known against it, or for it."""
PYMC_COST = 5000
"""A turn of PyMC's loop takes about as long as a compiled draw with so many observations."""
MOST_DISCREPANCY = 0.2
"""A surrogate whose acceptance probability errs by more gets random-walk flips beside it."""


@dataclass
class Plan:
    """Running estimates of how well the surrogate serves, from which the moves' counts follow."""

    discrepancy: np.ndarray
    """By term: how wrong the surrogate is about a jump's acceptance probability."""
    cost: int
    """The cost of the rest of a draw, as a number of observations."""
    log_length: float = 2.0
    """The logarithm of the number of steps in a surrogate transition."""
    usable: float = 1.0
    """The share of draws that had a surrogate."""
    age: int = 0
    """The draws since the last fit, and a few more. The gain of the adaptation falls with it."""
    draws: int = 0
    finished: bool = False

    @property
    def proposals(self) -> int:
        """Surrogate steps in a draw: enough to forget the last model, where that comes cheap."""
        terms = len(self.discrepancy)
        cheap = min(max(self.cost // 10, 7 * terms), 20 * terms, 600)
        return max(terms, cheap, min(4 * terms, 1000))

    def learn(self, counts: np.ndarray, discrepancy: np.ndarray, draws: int) -> None:
        """Update from the counts of moves in a few draws, and each term's last discrepancy."""
        self.age, self.draws = self.age + draws, self.draws + draws
        gain = min(draws * (self.age + 3) ** -0.6, 1.0)
        tried, accepted = counts.T
        if tried[SURROGATE_FIT]:
            rate = accepted[SURROGATE_FIT] / tried[SURROGATE_FIT]
            self.usable += (1 - 0.95**draws) * (rate - self.usable)
        if tried[SURROGATE_TRANSITION]:
            rate = accepted[SURROGATE_TRANSITION] / tried[SURROGATE_TRANSITION]
            self.log_length += 2 * gain * (rate - TRANSITION_RATE)
            longest = math.log(self.proposals / FEWEST_TRANSITIONS)
            self.log_length = min(max(self.log_length, 0.0), longest)
        seen = discrepancy >= 0
        self.discrepancy[seen] += 0.1 * (discrepancy[seen] - self.discrepancy[seen])

    def apply(self, tuning: Tuning, observations: int, hamiltonian: bool) -> Tuning:
        """Set the moves' counts. The more the surrogate errs on a term, the more flips it gets."""
        terms, length = len(self.discrepancy), round(math.exp(self.log_length))
        cheap = 500 / (terms * max(observations, 1))
        floor = max(0.1, cheap, 1.0 * (self.usable < 0.8), 0.5 * (not hamiltonian))
        visit = np.minimum(np.maximum(4 * self.discrepancy, floor), 1.0)
        # A sweep has a fixed cost, so a few full ones are cheaper than many that are nearly empty.
        share = float(visit.max())
        # A jump costs as much as a whole surrogate transition, so long transitions leave few jumps.
        jumps = 2 * self.proposals / length if terms > MOST_JUMPS else MOST_JUMPS
        jump_share = share * min(1.0, min(jumps, MOST_JUMPS) / float(visit.sum()))
        untried = self.finished and self.draws < TRIAL_DRAWS
        walk_share = jump_share * (untried or self.discrepancy.max() > MOST_DISCREPANCY)
        return tuning._replace(
            visit=visit / share,
            walk_share=float(walk_share if hamiltonian and self.usable > 0.8 else share),
            swaps=0 if self.usable > 0.8 else min(terms, 100),
            jump_share=jump_share,
            transitions=min(max(self.proposals // length, FEWEST_TRANSITIONS), MOST_TRANSITIONS),
            transition_length=length,
        )
