"""The gradient of a log density, in closed form where it has an unknown covariance matrix.

A multivariate Normal or Student t density meets its covariance K = L L' only in log det L and in
the distance d' K⁻¹ d. Their derivatives by K are K⁻¹ / 2 and −a a', with a = K⁻¹ d (Rasmussen and
Williams 2006, section 5.4.1). That takes one inverse, where the chain rule through L takes a
product and two solves of whole matrices.
"""

from typing import NamedTuple

import pytensor
import pytensor.tensor as pt
from pytensor.graph.basic import Constant
from pytensor.graph.traversal import ancestors

from pymc_moms.backend.analysis.affine import kind
from pymc_moms.priors.graphs import Graphs, Tensor


class _Form(NamedTuple):
    """A log determinant; or a distance, which also has the `solution` L⁻¹ d of its `residual` d."""

    value: Tensor
    factor: Tensor
    solution: Tensor | None = None
    residual: Tensor | None = None

    @property
    def covariance(self) -> Tensor:
        return self.factor.owner.inputs[0]


def _made_by(variable: Tensor, name: str) -> bool:
    return variable.owner is not None and kind(variable.owner) == name


def _factor(variable: Tensor) -> Tensor | None:
    """The one lower Cholesky factor that this is, but for leading axes of length 1."""
    while _made_by(variable, "DimShuffle"):
        (inner,) = variable.owner.inputs
        if tuple(variable.owner.op.new_order[-2:]) != (inner.ndim - 2, inner.ndim - 1):
            return None
        variable = inner
    if not _made_by(variable, "Cholesky") or not all(variable.type.broadcastable[:-2]):
        return None
    return variable if getattr(variable.owner.op, "core_op", variable.owner.op).lower else None


def _squared(variable: Tensor) -> Tensor | None:
    """What this is the square of."""
    if _made_by(variable, "Pow"):
        base, power = variable.owner.inputs
        two = isinstance(power, Constant) and power.data.size == 1 and power.data.item() == 2
        return base if two else None
    return variable.owner.inputs[0] if _made_by(variable, "Sqr") else None


def _form(variable: Tensor) -> _Form | None:
    if not _made_by(variable, "Sum"):
        return None
    (terms,), axes = variable.owner.inputs, variable.owner.op.axis
    if axes is not None and terms.ndim - 1 not in axes:
        return None
    if _made_by(terms, "Log") and _made_by(diagonal := terms.owner.inputs[0], "ExtractDiag"):
        op, (matrix,) = diagonal.owner.op, diagonal.owner.inputs
        main = (op.offset, op.axis1, op.axis2) == (0, matrix.ndim - 2, matrix.ndim - 1)
        return _Form(variable, factor) if main and (factor := _factor(matrix)) is not None else None
    if (solution := _squared(terms)) is not None and _made_by(solution, "SolveTriangular"):
        op = getattr(solution.owner.op, "core_op", solution.owner.op)
        matrix, residual = solution.owner.inputs
        plain = op.lower and op.b_ndim == 1 and not op.unit_diagonal
        if plain and (factor := _factor(matrix)) is not None:
            return _Form(variable, factor, solution, residual)
    return None


def _derivatives(form: _Form, outer: Tensor) -> list[tuple[Tensor, Tensor]]:
    """The form's arguments, each with the derivative by it, given the `outer` one by the form."""
    factor = form.factor[(0,) * (form.factor.ndim - 2)]
    n = factor.shape[0]
    identity = pt.eye(n, dtype=factor.dtype)
    # The factorization reads the lower triangle only, so its entries count for their mirror images.
    counts = 2 * pt.tri(n, dtype=factor.dtype) - identity
    if form.solution is None or form.residual is None:
        inverse = pt.linalg.cho_solve((factor, True), identity, b_ndim=2)
        return [(form.covariance, counts * inverse * (outer.sum() / 2))]
    shape, axes = form.solution.shape, form.value.owner.op.axis
    outer = pt.expand_dims(outer, tuple(range(form.solution.ndim)) if axes is None else axes)
    solved = pt.linalg.solve_triangular(factor.T, form.solution.reshape((-1, n)).T, b_ndim=2)
    weighted = outer * solved.T.reshape(shape, ndim=form.solution.ndim)
    by_covariance = -counts * (solved @ weighted.reshape((-1, n)))
    return [(form.covariance, by_covariance), (form.residual, 2 * weighted)]


def gradient_of(total: Tensor, variables: Graphs) -> Graphs:
    """As `pytensor.grad`, with zeros for the variables that `total` does not depend on."""
    forms = [form for each in ancestors([total]) if (form := _form(each)) is not None]
    # A form inside another's arguments is left to the chain rule.
    inside = set(ancestors([each for form in forms for each in form.value.owner.inputs]))
    forms = [form for form in forms if form.value not in inside]
    values = [form.value for form in forms]
    outers = pytensor.grad(total, values, disconnected_inputs="ignore") if forms else []
    pairs = [pair for form, outer in zip(forms, outers) for pair in _derivatives(form, outer)]
    # With the forms held still, terms that are linear in their arguments supply what is missing.
    linear = sum(((argument * derivative).sum() for argument, derivative in pairs), total)
    still = [*values, *(derivative for _, derivative in pairs)]
    return pytensor.grad(linear, variables, consider_constant=still, disconnected_inputs="ignore")
