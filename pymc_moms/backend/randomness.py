"""Refusing a log density that draws random numbers."""

from collections.abc import Sequence

from pytensor.graph.replace import clone_replace
from pytensor.graph.rewriting.utils import rewrite_graph

from pymc_moms.priors.symbolic import Tensor, is_random

RANDOM_DENSITY = (
    "The log density of `model` changes at random from one evaluation to the next, so it has no "
    "exact inclusion probabilities or Bayes factors. Use all the data in place of pm.Minibatch, a "
    "likelihood in place of pm.Simulator, and a named variable in place of any other random draw."
)


def refuse_randomness(terms: Sequence[Tensor]) -> None:
    """The terms are in value variables, so a random variable that is left would be drawn anew."""
    if suspects := [term for term in terms if is_random(term)]:
        # Some densities ask a random variable for its shape, which needs no draw.
        rewritten = rewrite_graph(
            clone_replace(suspects), ("ShapeOpt", "canonicalize"), clone=False
        )
        if any(map(is_random, rewritten)):
            raise ValueError(RANDOM_DENSITY)
