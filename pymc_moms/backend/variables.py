"""The variables that a step samples: a selectable variable, or a Bernoulli-times-slab pair."""

from dataclasses import replace

import numpy as np
import pymc as pm
import pytensor.tensor as pt
from pymc.pytensorf import collect_default_updates
from pytensor.graph.replace import clone_replace
from pytensor.graph.traversal import ancestors, toposort
from pytensor.tensor.random.basic import BernoulliRV

from pymc_moms.backend.analysis.affine import kind
from pymc_moms.priors.graphs import Tensor, interpret, python_function
from pymc_moms.priors.inclusion import build_inclusion, read_inclusion
from pymc_moms.priors.selectable import Parts, Prior, read_shape, write_record
from pymc_moms.priors.slab import check_broadcast, check_slab, shape_of
from pymc_moms.priors.spike_slab import SpikeAndSlab

Point = dict[str, np.ndarray]


class Selected:
    """A variable with a selectable prior, and the mapping between it and a PyMC point."""

    def __init__(
        self, variable: Tensor, prior: Prior, parameters: list[Tensor], model: pm.Model
    ) -> None:
        self.variable, self.prior, self.parameters = variable, prior, parameters
        self.owned: list[Tensor] = [variable]
        """The model's random variables that this stands for."""
        self.value: Tensor = model.rvs_to_values[variable]
        """The input that stands for it in the step's graphs."""

    def parts(self) -> Parts:
        return self.prior.parts(self.value, *self.parameters)

    def substitutes(self) -> dict[Tensor, Tensor]:
        """The value of each owned variable in the step's graphs."""
        return {self.variable: self.value}

    def in_terms_of_value(self, graphs: list[Tensor], smooth: bool) -> list[Tensor]:
        """Graphs whose only owned variable is `value`; if `smooth`, as if every term were in."""
        return graphs

    def update_record(self, model: pm.Model) -> None:
        """Write the variable's record, if only the step knows what it must say."""

    def read(self, point: Point) -> np.ndarray:
        return point[self.value.name]

    def write(self, point: Point, values: np.ndarray) -> None:
        point[self.value.name] = values.astype(self.value.dtype)

    def complete(self, point: Point, rng: np.random.Generator) -> None:
        """Fill in whatever else of the point this variable owns, after every `write`."""


class Switched(Selected):
    """A product z·b of a Bernoulli and a continuous variable (Kuo and Mallick, 1998).

    While z is 0 the data do not see b, so b can be integrated out: the step moves the product as a
    spike and slab, and then draws each unused b from its prior. That is a Gibbs update of (b, z) in
    the user's own model.
    """

    def __init__(self, variable: Tensor, indicator: Tensor, model: pm.Model) -> None:
        if indicator not in model.free_RVs or not isinstance(indicator.owner.op, BernoulliRV):
            raise ValueError(
                f"`indicators` must be unobserved pm.Bernoulli variables; {indicator} is not."
            )
        slab = variable.owner.clone().outputs[variable.index]
        slab.name = None
        check_slab(slab, f"The prior of {variable.name!r}", model)
        dims = model.named_vars_to_dims.get(variable.name)
        shape, labels = read_shape(model, dims, shape_of(variable), ())
        self.switch_shape = shape_of(indicator)
        check_broadcast(self.switch_shape, shape, f"The indicator {indicator.name!r}")
        switch = np.arange(np.prod(self.switch_shape, dtype=int)).reshape(self.switch_shape)
        shared = switch.size != len(labels)  # An indicator of several elements makes a group.
        groups = np.char.add(f"{indicator.name} ", switch.astype(str)) if shared else None
        probability = indicator.owner.op.dist_params(indicator.owner)[0]
        probability = probability.squeeze() if all(probability.type.broadcastable) else probability
        space, given = read_inclusion(_without_padding(probability), labels, shape, groups=groups)
        inclusion, given = build_inclusion(space, shape, given)
        super().__init__(variable, SpikeAndSlab(shape, inclusion), [slab, given], model)

        self.indicator, self.first = indicator, space.first
        self.owned = [variable, indicator]
        self.names = [model.rvs_to_values[each].name for each in self.owned]
        self.value = variable.type(name=f"{variable.name}_selected")
        self.switch = indicator.type(name=f"{indicator.name}_selected")
        self._prepare_conversions(model, slab)

    def _prepare_conversions(self, model: pm.Model, slab: Tensor) -> None:
        """Functions between a point and (z·b, z), through b's transform if it has one."""
        transform = model.rvs_to_transforms[self.variable]
        filled = pt.switch(pt.neq(self.value, 0), self.value, slab)
        stored = transform.forward(filled, *slab.owner.inputs) if transform else filled
        natural, stored = model.replace_rvs_by_values([self.variable, stored])
        generators = list(collect_default_updates([stored]))
        self._generators = [each.type() for each in generators]
        stored = clone_replace(stored, dict(zip(generators, self._generators)))
        self._needed = [v for v in model.value_vars if v in set(ancestors([natural, stored]))]
        self._natural = python_function(self._needed, natural) if transform else None
        self._stored = python_function([self.value, *self._generators, *self._needed], stored)

    def substitutes(self) -> dict[Tensor, Tensor]:
        return {self.variable: self.value, self.indicator: self.switch}

    def in_terms_of_value(self, graphs: list[Tensor], smooth: bool) -> list[Tensor]:
        # z·b is the value itself, which keeps the predictor affine.
        for node in reversed(list(toposort(graphs))):
            factors = [_without_padding(each) for each in node.inputs]
            is_pair = len(factors) == 2 and set(factors) == {self.value, self.switch}
            if kind(node) == "Mul" and is_pair:
                if node.outputs[0].type.in_same_class(self.value.type):
                    graphs = clone_replace(graphs, {node.outputs[0]: self.value})
                break
        on = pt.ones(len(self.first)) if smooth else pt.neq(self.value.ravel()[self.first], 0)
        switch = on.reshape(self.switch_shape).astype(self.switch.dtype)
        return clone_replace(graphs, {self.switch: switch}, rebuild_strict=False)

    def check_hidden(self, terms: list[Tensor], inputs: dict[Tensor, np.ndarray]) -> None:
        """Refuse a model in which b matters while z is 0."""
        rng = np.random.default_rng(0)
        total = interpret(list(inputs), [term.sum() for term in terms])
        for share in (0.0, 0.3, 0.5, 0.5, 0.7, 0.9):
            at = {}
            for each, value in inputs.items():
                jitter = 0.1 * rng.random(value.shape) * (value.dtype.kind == "f")
                at[each] = (value + jitter).astype(each.dtype)
            at[self.switch] = np.asarray(rng.random(self.switch_shape) < share, self.switch.dtype)
            before = np.array(total(*at.values()))
            at[self.value] = np.asarray(at[self.value] * at[self.switch], self.value.dtype)
            if not np.allclose(before, total(*at.values()), rtol=1e-10, atol=1e-10, equal_nan=True):
                b, z = self.variable.name, self.indicator.name
                raise ValueError(
                    f"{b!r} reaches the data, or another variable, while {z!r} is 0, so switching "
                    f"it off does not exclude it. MoMS needs every use of it to be `{z} * {b}`."
                )

    def update_record(self, model: pm.Model) -> None:
        record = self.prior.record(model, self.variable.name, *self.parameters)
        write_record(model, self.variable, replace(record, indicator=self.indicator.name))

    def natural(self, point: Point) -> np.ndarray:
        """The value of b at a point, without its transform."""
        if self._natural is None:
            return point[self.names[0]]
        return self._natural(*(point[each.name] for each in self._needed))

    def read(self, point: Point) -> np.ndarray:
        # PyMC starts a Normal at exactly 0, which would read as excluded.
        natural = self.natural(point)
        return np.where(natural == 0, 1e-12, natural) * point[self.names[1]]

    def write(self, point: Point, values: np.ndarray) -> None:
        self._selected = values.astype(self.value.dtype)
        on = values.ravel()[self.first] != 0
        point[self.names[1]] = on.reshape(self.switch_shape).astype(self.switch.dtype)

    def complete(self, point: Point, rng: np.random.Generator) -> None:
        generators = [np.random.default_rng(rng.integers(2**62)) for _ in self._generators]
        needed = (point[each.name] for each in self._needed)
        with np.errstate(all="ignore"):
            point[self.names[0]] = self._stored(self._selected, *generators, *needed)


def _without_padding(tensor: Tensor) -> Tensor:
    """A tensor as it was before axes of length 1 were added or dropped."""
    inner = tensor
    while inner.owner is not None and kind(inner.owner) == "DimShuffle":
        inner = inner.owner.inputs[0]
    return inner if inner.ndim == 0 else tensor
