"""The prior over models inside a PyMC graph, where `inclusion` may be data or a random variable."""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pymc as pm
import pytensor.tensor as pt
import scipy
from pytensor.graph.basic import Variable
from pytensor.tensor.random.basic import BetaRV

from pymc_moms.fit.record import SelectionRecord
from pymc_moms.fit.slabs import Slab
from pymc_moms.priors import graphs
from pymc_moms.priors.graphs import PythonDraw, Tensor, is_random, value_of
from pymc_moms.priors.slab import check_broadcast, shape_of
from pymc_moms.space.arguments import build_space, probability_by_term
from pymc_moms.space.model_space import BetaBinomial, ModelSpace, size_weights

PRIOR_DRAWS = 20_000


@dataclass(frozen=True)
class Inclusion:
    """A prior over models. Its methods take the tensor of inclusion probabilities.

    They use it only if `symbolic`. Otherwise the probabilities are numbers, and already in `space`.
    """

    space: ModelSpace
    shape: tuple[int, ...]
    symbolic: bool

    def by_term(self, probability: Tensor) -> Tensor:
        """Each term's inclusion probability before restrictions."""
        space = self.space
        if not self.symbolic:
            return pt.as_tensor(scipy.special.expit(space.log_odds))
        terms = pt.broadcast_to(probability, self.shape).ravel()[space.first]
        return terms if space.free.all() else pt.switch(space.free, terms, 1.0 * space.always)

    def log_odds(self, probability: Tensor) -> Tensor:
        if not self.symbolic:
            return pt.as_tensor(self.space.log_odds)
        return pt.log(self.by_term(probability)) - pt.log1p(-self.by_term(probability))

    def log_prior(self, probability: Tensor, nonzero: Tensor) -> Tensor:
        """The log prior of the model, as an array over the coefficients that is to be summed."""
        space, flat = self.space, nonzero.ravel()
        grouped = len(space.names) < len(space.term)
        included, by_term = flat[space.first] if grouped else flat, self.by_term(probability)
        terms = pt.log(pt.switch(included, by_term, 1 - by_term))
        if space.independent and not grouped:
            return terms.reshape(self.shape)

        allowed = [pt.eq(included[space.term], flat).all(), flat.sum() <= space.max_columns]
        if space.requires:
            child, parent = np.transpose(space.requires)
            allowed.append((included[child] <= included[parent]).all())
        allowed += [~included[list(each)].all() for each in space.excludes]
        total = terms.sum() + pt.as_tensor(space.size_weight)[included.sum()]
        total = pt.switch(pt.all(allowed), total - self._log_normalizer(probability), -np.inf)
        return pt.full(self.shape, total / len(space.term))

    def _log_normalizer(self, probability: Tensor) -> Tensor:
        """The log probability that the restrictions hold, under the unrestricted prior."""
        space = self.space
        if space.independent:
            return 0.0
        if not self.symbolic:
            return space.log_total - np.logaddexp(0, space.log_odds[space.free]).sum()
        sizes = np.flatnonzero(np.isfinite(space.log_mass_by_size))
        chosen = sizes - space.always.sum()
        log_in, log_out = pt.log(probability), pt.log1p(-probability)
        one_model = chosen * log_in + (space.free.sum() - chosen) * log_out
        return pt.logsumexp(space.log_mass_by_size[sizes] + one_model)

    def draw(self, probability: Tensor, uniforms: Tensor) -> Tensor:
        """Which coefficients are in, from one uniform number for each term."""
        if self.space.independent:
            return (uniforms < self.by_term(probability))[self.space.term]
        log_odds = pt.clip(pt.log(probability) - pt.log1p(-probability), -700, 700)
        draw = PythonDraw(self.space.draw, len(self.space.names))
        return draw(uniforms[0], log_odds if self.symbolic else 0.0)[self.space.term] > 0

    def record(self, probability: Tensor, slab: Slab | None) -> SelectionRecord:
        """The marginal prior over models, as a fit keeps it."""
        space, joint, probability = self.space, True, graphs.without_dims(probability)
        if self.symbolic and not is_random(probability):
            space = self._fixed_at(_checked(np.asarray(value_of(probability))))
        elif self.symbolic and probability.ndim == 0:
            weights = space.size_weight + self._marginal_size_weights(probability)
            space = replace(space, size_weight=weights)
        elif self.symbolic:
            space, joint = space.with_odds(scipy.special.logit(self._mean(probability))), False
        return SelectionRecord(space=space, prior=space.marginal.tolist(), joint=joint, slab=slab)

    def _fixed_at(self, values: np.ndarray) -> ModelSpace:
        """The space with these probabilities, checked as if it had been declared with them."""
        check_broadcast(values.shape, self.shape, "`inclusion`")
        flat = np.broadcast_to(values, self.shape).ravel()
        by_term = probability_by_term(flat, self.space.term, self.space.names)
        return self.space.with_odds(scipy.special.logit(by_term))

    def _marginal_size_weights(self, probability: Tensor) -> np.ndarray:
        """By model size, the log prior of one model, averaged over a shared random probability."""
        space = self.space
        always, free = int(space.always.sum()), int(space.free.sum())
        if space.independent and (beta := _beta_parameters(probability)):
            return size_weights(BetaBinomial(*map(float, beta)), always, free, len(space.names))
        draws = np.sort(self._draws(probability)).reshape(-1, 10).mean(axis=1)[:, None]
        chosen = np.clip(np.arange(len(space.names) + 1) - always, 0, free)
        weights = scipy.special.xlogy(chosen, draws) + scipy.special.xlog1py(free - chosen, -draws)
        weights -= scipy.special.logsumexp(weights + space.log_mass_by_size, axis=1, keepdims=True)
        return scipy.special.logsumexp(weights, axis=0) - np.log(len(draws))

    def _mean(self, probability: Tensor) -> np.ndarray:
        """Each term's prior mean of a random inclusion probability."""
        beta = _beta_parameters(probability)
        mean = beta[0] / (beta[0] + beta[1]) if beta else self._draws(probability).mean(axis=0)
        return np.broadcast_to(mean, self.shape).ravel()[self.space.first]

    def _draws(self, probability: Tensor) -> np.ndarray:
        """Seeded draws of a random inclusion probability; stratified, where that is cheap."""
        count = int(np.clip(1e7 // np.prod(shape_of(probability)), 1000, PRIOR_DRAWS))
        try:
            if probability.ndim == 0 and not any(map(is_random, probability.owner.inputs)):
                many = pm.distributions.shape_utils.change_dist_size(probability, 50 * count)
                return _checked(np.sort(value_of(many)).reshape(count, -1).mean(axis=1))
            draw = graphs.interpret([], probability)
            return _checked(np.array([draw() for _ in range(count)]))
        except NotImplementedError:
            raise ValueError(
                "`inclusion` has a prior that cannot be drawn from, so there are no prior odds for "
                "a Bayes factor. Give it a proper prior, such as pm.Beta."
            ) from None


def _checked(values: np.ndarray) -> np.ndarray:
    if not ((values >= 0) & (values <= 1)).all():
        raise ValueError(
            "`inclusion` is a probability and must lie from 0 to 1, but it takes values from "
            f"{values.min():.3g} to {values.max():.3g}. For a random one, use pm.Beta."
        )
    return values


def _beta_parameters(probability: Tensor) -> list[np.ndarray] | None:
    """α and β, if this is a beta distribution with known parameters."""
    if not isinstance(probability.owner.op, BetaRV):
        return None
    parameters = probability.owner.op.dist_params(probability.owner)
    return None if any(map(is_random, parameters)) else [value_of(each) for each in parameters]


def read_inclusion(
    inclusion: Any, labels: list[str], shape: tuple[int, ...], **restrictions: Any
) -> tuple[ModelSpace, Tensor | None]:
    """The model space, and the tensor of probabilities unless they are fixed numbers."""
    inclusion = graphs.evaluate_constant(inclusion)
    if not isinstance(inclusion, Variable):
        return build_space(labels, inclusion, shape=shape, **restrictions), None
    space = build_space(labels, 0.5, shape=shape, **restrictions)
    if len(space.names) < len(labels) and shape_of(inclusion) == (len(space.names),):
        inclusion = inclusion[space.term].reshape(shape)
    check_broadcast(shape_of(inclusion), shape, "`inclusion`")
    return space, inclusion


def build_inclusion(
    space: ModelSpace, shape: tuple[int, ...], probability: Tensor | None
) -> tuple[Inclusion, Tensor]:
    """The prior over models, and the tensor that its methods take, from `read_inclusion`."""
    if probability is None:
        return Inclusion(space, shape, False), pt.constant(0.5)
    if probability.ndim > 0 and not space.independent:
        raise ValueError(
            "With `requires`, `max_size` or too few rows for the full model, `inclusion` can be "
            "fixed numbers, BetaBinomial, or one shared variable, but not an array of variables."
        )
    return Inclusion(space, shape, True), probability
