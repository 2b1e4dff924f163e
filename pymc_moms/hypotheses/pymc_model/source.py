"""The PyMC model behind a fit, as the source of its prior and of new posterior draws."""

import contextlib
from functools import cached_property
from typing import Any

import numpy as np
import pymc as pm
import pytensor.tensor as pt

from pymc_moms.backend.normalization.terms import lineage
from pymc_moms.evidence.estimator import Work
from pymc_moms.fit.groups import Fit
from pymc_moms.hypotheses.pymc_model.chains import PenalizedDistribution
from pymc_moms.hypotheses.pymc_model.counts import Draws
from pymc_moms.hypotheses.pymc_model.graphs import PriorDraws, element_graph, prior_of_graphs
from pymc_moms.hypotheses.regions import Contrasts
from pymc_moms.priors.graphs import Tensor, is_random, value_of, with_observations
from pymc_moms.sampling.fingerprint import check_model, is_from_bambi
from pymc_moms.sampling.marginal_likelihood import find_model
from pymc_moms.sampling.sampled_model import SampledModel

PRIOR_DRAWS, PRIOR_DRAW_COST = 12_000, 0.3
LEAST_LOG_PRIOR = -100.0
"""Chains cannot tell a prior probability of 0 from a tiny one, so they give up here."""


class Source:
    """A fit's model, found and checked when it is first needed.

    It has the data that it was sampled with until `stack` is closed.
    """

    def __init__(self, fit: Fit, model: Any, potentials: Any, stack: contextlib.ExitStack) -> None:
        self._fit, self._given, self._potentials, self._stack = fit, model, potentials, stack
        self.purpose = "its prior"
        """What the model is needed for, should it be missing."""

    @property
    def is_at_hand(self) -> bool:
        found = self._given, SampledModel.of(self._fit), pm.Model.get_context(error_if_none=False)
        return any(each is not None for each in found)

    @cached_property
    def model(self) -> pm.Model:
        if not self.is_at_hand:
            raise TypeError(
                f"This needs the PyMC model, for {self.purpose}. Only a fit of moms.sample holds "
                "its model, until it is saved. Pass the `model` that was sampled."
            )
        model, sampled = find_model(self._fit, self._given), SampledModel.of(self._fit)
        is_own = sampled is not None and sampled.model is model
        if sampled and is_own:
            self._stack.enter_context(sampled.with_its_data())
        if not (sampled and is_own) or sampled.has_grown:
            check_model(self._fit, model)
        return model

    def _elements(self, contrasts: Contrasts) -> Tensor:
        if is_from_bambi(self._fit) and "Intercept" in contrasts.names:
            raise ValueError(
                "Bambi puts its prior on the intercept at the predictors' means, and reports "
                "another 'Intercept'. Leave it out of the hypothesis."
            )
        return element_graph(self._fit, self.model, contrasts)

    def _prior(self, wanted: list[Tensor]) -> pm.Model:
        return prior_of_graphs(self.model, wanted, self._potentials)

    def g_prior(self, name: str) -> tuple[np.ndarray, Tensor, Tensor]:
        """The columns, σ and g of a variable that has a g-prior."""
        columns, sigma, g = with_observations(self.model[name].owner.inputs[1:4], self.model)
        return value_of(columns), sigma, g

    def unit(self, name: str) -> Tensor | None:
        """The σ of a g-prior, if it is an unknown."""
        return sigma if is_random(sigma := self.g_prior(name)[1]) else None

    def is_unit(self, name: str, other: str) -> bool:
        """Whether the variable `other` is the σ of the g-prior on `name`."""
        return self.model.named_vars.get(other) is self.g_prior(name)[1]

    def leaves_alone(self, name: str) -> bool:
        """Whether no Potential of the prior reshapes a variable."""
        model = self.model
        if not any(model[name] in lineage([each], model) for each in model.potentials):
            return True
        return not prior_of_graphs(model, [model[name]], self._potentials, False).potentials

    def draw_scales(self, g: Tensor, sigma: Any, rng: np.random.Generator) -> np.ndarray | None:
        """Prior draws of the g's and then σ, by row; None if they cannot simply be drawn."""
        wanted = [pt.as_tensor(g).ravel(), pt.as_tensor(sigma).ravel()]
        draws = PriorDraws.of(self._prior(wanted), wanted, rng)
        return None if draws is None else draws(PRIOR_DRAWS)

    def draw_prior(self, contrasts: Contrasts, rng: np.random.Generator) -> Draws | None:
        """Independent prior draws of the contrasts, if they can be made."""
        wanted = with_observations([self._elements(contrasts)], self.model)
        if (draws := PriorDraws.of(self._prior(wanted), wanted, rng)) is None:
            return None
        return Draws(
            contrasts.at(draws(PRIOR_DRAWS)), lambda n: contrasts.at(draws(n)), PRIOR_DRAW_COST
        )

    def chains(
        self, contrasts: Contrasts, unit: Tensor | None, of_prior: bool, work: Work
    ) -> PenalizedDistribution:
        """The contrasts' prior or posterior, by chains."""
        model, elements = self.model, self._elements(contrasts)
        floor = LEAST_LOG_PRIOR if of_prior else -np.inf
        if of_prior:
            (elements,) = with_observations([elements], model)
            model = self._prior([elements])
        return PenalizedDistribution(self._fit, model, contrasts, elements, unit, floor, work)
