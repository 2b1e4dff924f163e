"""How much of each move a draw gets. The rules count acceptances and never read a clock."""

import math
from dataclasses import dataclass

import numpy as np

from pymc_moms.moves.tuning import EXCURSION, GLIDE, SURROGATE, Report, Tuning

EXCURSION_RATE = 0.65
GLIDE_RATE = 0.4
FEWEST_EXCURSIONS, MOST_EXCURSIONS = 3, 30
MOST_JUMPS = 30


@dataclass
class Plan:
    """Running estimates of how well the surrogate serves."""

    surprise: np.ndarray
    """By term: how wrong the surrogate is about a jump's acceptance probability."""
    log_length: float = 2.0
    log_glide_size: float = 0.0
    usable: float = 1.0
    """The share of draws that had a surrogate."""
    age: int = 0

    @property
    def proposals(self) -> int:
        """Surrogate steps in a draw: enough to forget the last model, where that comes cheap."""
        terms = len(self.surprise)
        return max(terms, min(20 * terms, 600), min(4 * terms, 1000))

    def learn(self, report: Report) -> None:
        self.age += 1
        gain = (self.age + 3) ** -0.6
        tried, accepted = report.counts.T
        if tried[SURROGATE]:
            self.usable += 0.05 * (accepted[SURROGATE] / tried[SURROGATE] - self.usable)
        if tried[EXCURSION]:
            self.log_length += 2 * gain * (accepted[EXCURSION] / tried[EXCURSION] - EXCURSION_RATE)
            longest = math.log(self.proposals / FEWEST_EXCURSIONS)
            self.log_length = min(max(self.log_length, 0.0), longest)
        if tried[GLIDE]:
            self.log_glide_size += 2 * gain * (accepted[GLIDE] / tried[GLIDE] - GLIDE_RATE)
            self.log_glide_size = min(max(self.log_glide_size, -7.0), 0.0)
        seen = report.surprise >= 0
        self.surprise[seen] += 0.1 * (report.surprise[seen] - self.surprise[seen])

    def apply(self, tuning: Tuning, observations: int) -> Tuning:
        """Spend likelihoods on single terms only as far as the surrogate lets them down."""
        terms, length = len(self.surprise), round(math.exp(self.log_length))
        glide_size = math.exp(self.log_glide_size)
        cheap = 500 / (terms * max(observations, 1))
        floor = max(0.1, cheap, 0.5 * (glide_size < 0.3), 1.0 * (self.usable < 0.8))
        visit = np.minimum(np.maximum(4 * self.surprise, floor), 1.0)
        # A sweep has a fixed cost, so a few full ones are cheaper than many that are nearly empty.
        share = float(visit.max())
        return tuning._replace(
            visit=visit / share,
            walk_share=share,
            swaps=0 if self.usable > 0.8 else min(terms, 100),
            jump_share=share * min(1.0, MOST_JUMPS / float(visit.sum())),
            excursions=min(max(self.proposals // length, FEWEST_EXCURSIONS), MOST_EXCURSIONS),
            excursion_length=length,
            glides=2 if glide_size > 0.9 else 5,
            glide_size=glide_size,
        )
