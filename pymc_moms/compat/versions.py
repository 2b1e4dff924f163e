"""What differs between PyMC 5 and 6 in random generators and step methods."""

from typing import Any

import numpy as np
import pymc as pm
import pytensor
import pytensor.tensor as pt
from pymc.step_methods.compound import BlockedStep
from pymc.util import get_random_generator

from pymc_moms.compat.installed import PYMC_6 as PYMC_6

TUNE_STATISTIC = "tune" in pm.NUTS.stats_dtypes_shapes
"""Early releases of 5.28 find the end of warm-up in the first step's statistics."""


def new_rng() -> Any:
    """A shared random generator, for a random variable to take as an input."""
    if PYMC_6:
        return pt.random.shared_rng(seed=None)
    return pytensor.shared(np.random.default_rng())


def uniform(rng: Any, size: int) -> tuple[Any, Any]:
    """Symbolic standard uniform draws, and the generator's next state."""
    if PYMC_6:
        return pt.random.uniform(size=(size,), rng=rng, return_next_rng=True)
    return tuple(pt.random.uniform(size=(size,), rng=rng).owner.outputs)


def seed_step(step: Any, rng: np.random.Generator, tune: int, draws: int) -> None:
    """Start a new chain with any step, as `pm.sample` would."""
    if PYMC_6:
        step.setup_chain(rng, tune, draws)
    else:
        step.set_rng(rng)
    step.reset_tuning()


class Step(BlockedStep):
    """A step method whose `start_chain` is called for each new chain, on both versions."""

    def start_chain(self, rng: np.random.Generator) -> None:
        raise NotImplementedError

    def set_rng(self, rng: Any) -> None:
        self.start_chain(get_random_generator(rng, copy=False))

    def setup_chain(self, rng: Any, tune: int, draws: int) -> None:
        self.set_rng(rng)
