"""One chain's working memory: the buffers that join a PyMC point to the compiled moves."""

import operator
from collections.abc import Collection
from typing import Any

import numba
import numpy as np
import scipy.linalg

from pymc_moms.moves import sweeps
from pymc_moms.moves.selection import new_selection, widest_change
from pymc_moms.moves.surrogate import Approximation, Surrogate
from pymc_moms.moves.tableau import Tableau, new_tableau
from pymc_moms.moves.target import OUTPUT, Target
from pymc_moms.moves.tuning import new_report
from pymc_moms.moves.turn import Product
from pymc_moms.priors.symbolic import value_of
from pymc_moms.step.density import Density
from pymc_moms.step.predictor import NO_PREDICTOR, PredictorKeeper
from pymc_moms.step.variables import Point


class Chain:
    """What the moves need here follows from the model's data and the last point, so is not saved.

    Attributes
    ----------
    count, values
        The number of selectable coefficients, and the same with the `Subspaces` values.
    blocks
        The positions in a point of each carried variable that this chain may move.
    rates
        The last acceptance rates, for reporting only. A resumed chain starts without them.
    """

    def __init__(self, density: Density, point: Point, off_limits: Collection[str] = ()) -> None:
        self.density = density
        self.shapes = [each.prior.shape for each in density.selected]
        self.shapes += [np.shape(point[each.name]) for each in density.carried]
        self.edges = np.cumsum([0, *(np.prod(shape, dtype=int) for shape in self.shapes)])
        self.count, self.values = density.count, int(self.edges[len(density.selected)])
        self.spans = [slice(a, b) for a, b in zip(self.edges, self.edges[1:])]
        self.carried = list(zip(density.carried, self.spans[len(density.selected) :]))
        self.blocks = [np.r_[span] for each, span in self.carried if each.name not in off_limits]

        trial, known, slabs = np.zeros(self.edges[-1]), np.zeros(7), np.zeros(self.values)
        views = [trial[span].reshape(shape) for span, shape in zip(self.spans, self.shapes)]
        self.held = {
            each: np.array(point[each.name], each.dtype, order="C") for each in density.held
        }
        self.buffers = dict(zip(density.moving, views)) | self.held
        self.selection = new_selection(density.spaces)
        self.report = new_report(self.values, len(self.selection.included))
        self.rates: dict[str, float] = {}

        by_space = np.cumsum([len(space.names) for space in density.spaces], dtype=int)
        log_odds = np.split(self.selection.log_odds, by_space)[:-1]
        by_variable = [slabs[span] for span in self.spans[: len(density.selected)]]
        output = known[OUTPUT : OUTPUT + 1]
        self.rest = density.rest.bind(self.buffers, [output])
        self.slabs = density.slabs.bind(self.buffers, by_variable + log_odds)
        self.target = Target(
            point=np.zeros_like(trial),
            trial=trial,
            known=known,
            rest_function=self.rest.table,
            slab_function=self.slabs.table,
            slabs=slabs,
            proposal=np.zeros(self.values),
            slab_change=np.zeros(self.values),
            predictor=NO_PREDICTOR,
            gram=self._gram(),
        )
        self.gradient_values = np.zeros_like(trial)
        outputs = [self.gradient_values[span] for span in self.spans]
        self.gradient = density.gradient.bind(self.buffers, outputs) if density.gradient else None
        self.keeper = None
        if density.shortcut is not None:
            self.keeper = PredictorKeeper(
                density.shortcut, self.buffers, trial[: self.count], output
            )
        self._surrogate: Surrogate | None = None
        self._calls: dict[Any, tuple[tuple, Any]] = {}

        variables = [*(each.value for each in density.selected), *density.carried]
        positions = {
            v: np.r_[span].reshape(shape)
            for v, span, shape in zip(variables, self.spans, self.shapes)
        }
        self.products = [
            Product(*(np.moveaxis(positions[each.variable], each.axis, 0).copy() for each in pair))
            for pair in density.products
            if pair[1].variable.name not in off_limits
        ]

    def _tableau(self, matrix: np.ndarray) -> Tableau:
        spaces = self.density.spaces
        capacity = min(len(matrix), sum(space.max_columns for space in spaces))
        return new_tableau(matrix, np.zeros(len(matrix)), capacity, widest_change(spaces))

    def _gram(self) -> Tableau:
        columns = self.density.columns
        if all(each is None for each in columns):
            return self._tableau(np.zeros((0, 0)))
        vectors = [
            np.eye(len(space.term)) if each is None else value_of(each)
            for each, space in zip(columns, self.density.spaces)
        ]
        blocks = scipy.linalg.block_diag(*(each @ each.T for each in vectors))
        return self._tableau(np.ascontiguousarray(blocks, dtype=float))

    def surrogate(self, approximation: Approximation) -> Surrogate:
        assert self.gradient is not None
        if self._surrogate is None:
            tableau = self._tableau(np.zeros((self.count, self.count)))
            self._surrogate = Surrogate(
                approximation,
                self.gradient.table,
                self.gradient_values,
                tableau,
                height=np.zeros(self.count),
                work=np.zeros((3, self.count)),
                factor=np.zeros((len(tableau.rows), len(tableau.rows))),
            )
        if self._surrogate.approximation is not approximation:
            self._surrogate = self._surrogate._replace(approximation=approximation)
        return self._surrogate

    def load(self, point: Point) -> float:
        """Take up a PyMC point. Returns the part of its log density that the step can change."""
        for each, span in zip(self.density.selected, self.spans):
            self.target.point[span] = np.ravel(each.read(point))
        for variable, span in self.carried:
            self.target.point[span] = np.ravel(point[variable.name])
        for variable, buffer in self.held.items():
            buffer[...] = point[variable.name]
        return self.begin()

    def begin(self) -> float:
        """Take up `target.point`, and return its log density."""
        return self.run(sweeps.begin, self.target, self.selection)

    def run(self, sweep: Any, *arguments: Any) -> Any:
        """Call a sweep. Typing its named tuples can cost as much as running it, so do that once."""
        last, compiled = self._calls.get(sweep, ((), None))
        if compiled is None or not all(map(operator.is_, arguments, last)):
            compiled = sweep.compile(tuple(map(numba.typeof, arguments)))
            self._calls[sweep] = arguments, compiled
        return compiled(*arguments)

    def with_predictor(self) -> Target:
        """The target, with cheap flips if the model has them."""
        if self.keeper is None:
            return self.target
        return self.target._replace(predictor=self.keeper.update())

    def store(self, point: Point, rng: np.random.Generator) -> Point:
        """A copy of the point with the chain's values."""
        for function in (
            self.rest,
            self.slabs,
            self.gradient,
            getattr(self.keeper, "touched", None),
        ):
            if function is not None:
                function.raise_pending()
        point, values = dict(point), self.target.point
        for each, span in zip(self.density.selected, self.spans):
            each.write(point, values[span].reshape(each.prior.shape))
        for (variable, span), shape in zip(self.carried, self.shapes[len(self.density.selected) :]):
            point[variable.name] = values[span].reshape(shape).astype(variable.dtype)
        for each in self.density.selected:
            each.complete(point, rng)
        return point

    def is_allowed(self) -> bool:
        """Whether the point's model has prior probability."""
        for space, span in zip(self.density.spaces, self.spans):
            nonzero = self.target.point[span] != 0
            included = nonzero[space.first]
            if (included[space.term] != nonzero).any() or space.log_weight(included) == -np.inf:
                return False
        signs = np.where(self.selection.included, 1.0, -1.0)
        return bool((signs * self.selection.log_odds > -np.inf).all())

    def typical(self) -> np.ndarray:
        """For each selectable value, a number other than 0 at which its slab has density."""
        with np.errstate(all="ignore"):
            typical = np.concatenate(self.density.typical(*self.buffers.values())).astype(float)
        return np.where(typical == 0, 1e-12, typical)

    def slabs_at(self, values: np.ndarray) -> np.ndarray:
        self.target.trial[: self.values] = values
        worked = self.slabs()
        self.target.trial[:] = self.target.point
        return self.target.slabs.copy() if worked else np.full(self.values, -np.inf)
