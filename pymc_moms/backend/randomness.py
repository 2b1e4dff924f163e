"""Refusing a log density that draws random numbers."""

from collections.abc import Sequence

from pymc_moms.priors.symbolic import Tensor, infer_shapes, is_random

RANDOM_DENSITY = (
    "The log density of `model` changes at random from one evaluation to the next, so it has no "
    "exact inclusion probabilities or Bayes factors. Use all the data in place of pm.Minibatch, a "
    "likelihood in place of pm.Simulator, and a named variable in place of any other random draw."
)


def refuse_randomness(terms: Sequence[Tensor]) -> None:
    """Refuse a log density that still holds a random draw once it is in value variables."""
    suspects = [term for term in terms if is_random(term)]
    if suspects and any(map(is_random, infer_shapes(suspects))):
        raise ValueError(RANDOM_DENSITY)
