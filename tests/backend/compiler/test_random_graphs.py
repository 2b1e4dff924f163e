"""Random chains of operations, on awkward shapes, indices and values, against numpy's results."""

import numpy as np
import pytensor
import pytensor.tensor as pt
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from pymc_moms.backend.compiler.function import Bound, Program
from tests.backend.compiler.comparing import AS_WRITTEN, reference

LENGTHS = [1, 2, 3, 5, 8, 13, 19, 70, 261]
SPECIAL = [0.0, 1.0, -1.0, np.inf, -np.inf, np.nan]


class Grower:
    """Adds operations to a graph, knowing each variable's shape."""

    def __init__(self, seed, special):
        self.rng, self.special = np.random.default_rng(seed), special
        self.inputs, self.made = {}, []

    def pick(self, options):
        return options[self.rng.integers(len(options))]

    def shape(self):
        shape = [self.pick(LENGTHS) for _ in range(self.pick([0, 1, 1, 2, 2, 2, 3, 3]))]
        return tuple(shape) if np.prod(shape) < 6_000 else self.shape()

    def leaf(self, shape, moving=None):
        # Eighths add up exactly, so that ties and signs do not depend on the order of a sum.
        values = np.array(self.rng.integers(-16, 17, shape) / 8)
        if self.special and self.rng.random() < 0.4:
            values.flat[self.rng.integers(values.size)] = self.pick(SPECIAL)
        return self.variable(values, self.rng.random() < 0.6 if moving is None else moving)

    def variable(self, values, moving):
        if not moving:
            return pt.constant(values)
        variable = pt.tensor(dtype=values.dtype, shape=values.shape)
        self.inputs[variable] = values
        return variable

    def partner(self, shape):
        """Something that broadcasts to this shape, if possible with a history in common."""
        fitting = [v for v, s in self.made if s == shape[len(shape) - len(s) :]]
        if fitting and self.rng.random() < 0.5:
            return self.pick(fitting)
        return self.leaf(tuple(self.pick([n, n, 1]) for n in shape[self.rng.integers(2) :]))

    def axes(self, shape):
        return tuple(k for k in range(len(shape)) if self.rng.random() < 0.5) or None

    def index(self, shape, computed):
        entries, count, rng = [], self.pick(LENGTHS[:-1]), self.rng
        for n in shape[: rng.integers(1, len(shape) + 1)]:
            sorts = [
                slice(None),
                slice(rng.integers(n), None, self.pick([1, 2, -1, -3])),
                int(rng.integers(-n, n)),
                rng.integers(-n, n, count),
                np.sort(rng.integers(0, n, count)),
                rng.integers(-n, n, (2, 1)),
            ]
            entries.append(self.pick(sorts))
        if rng.random() < 0.15:
            entries = [rng.random(shape[: rng.integers(1, len(shape) + 1)]) < 0.6]
            entries[0].flat[0] = True
            return tuple(entries), np.empty(shape)[tuple(entries)].shape
        symbolic = [
            e
            if isinstance(e, slice)
            else self.variable(np.array(e), computed and rng.random() < 0.5)
            for e in entries
        ]
        return tuple(symbolic), np.empty(shape)[tuple(entries)].shape

    def elementwise(self, x, shape):
        y, z = self.partner(shape), self.partner(shape)
        options = [
            *(x + y + z, x - y, x * y, -x, abs(x), x**2, pt.sign(x), pt.floor(x)),
            *(pt.maximum(x, y), pt.minimum(x, y), pt.clip(x, -1, y), pt.switch(x > y, z, x)),
            pt.switch((x <= y) & pt.neq(y, z) | pt.isnan(x) ^ ~pt.isinf(z), y, 0.5)
            + pt.zeros(shape),
            x * (pt.round(pt.exp(pt.clip(x, -3, 1)) * 8) / 8),
            pt.switch(pt.all(y > -2), x, -np.inf),
        ]
        return self.pick(options), shape

    def reduction(self, x, shape):
        axes, keep = self.axes(shape), self.pick([True, False])
        how = self.pick([pt.sum, pt.sum, pt.max, pt.min, "any", "all", "prod"])
        if isinstance(how, str):
            x, how = (pt.sign(x + 3) if how == "prod" else x > 0), getattr(pt, how)
        result = how(x, axis=axes, keepdims=keep).astype("float64")
        return result, np.empty(shape, bool).any(axes, keepdims=keep).shape

    def centring(self, x, shape):
        axis = int(self.rng.integers(len(shape)))
        return x - self.pick([pt.max, pt.sum])(x, axis=axis, keepdims=True), shape

    def rearranging(self, x, shape):
        order = tuple(map(int, self.rng.permutation(len(shape))))
        turned = tuple(shape[k] for k in order)
        options = [
            (x.transpose(order), turned),
            (x.reshape(turned), turned),
            (x.ravel(), (int(np.prod(shape)),)),
            (x[..., None], (*shape, 1)),
            (pt.broadcast_to(x, (3, *shape)), (3, *shape)),
            (x.cumsum(order[0]), shape),
        ]
        return self.pick(options)

    def joining(self, x, shape):
        axis = int(self.rng.integers(len(shape)))
        extra = (*shape[:axis], 2, *shape[axis + 1 :])
        joined = pt.concatenate([x, self.leaf(extra), -x], axis)
        return joined, (*shape[:axis], 2 * shape[axis] + 2, *shape[axis + 1 :])

    def taking(self, x, shape):
        index, part = self.index(shape, True)
        return x[index], part

    def updating(self, x, shape):
        add = self.pick([True, False])
        index, part = self.index(shape, add)
        return (x[index].inc if add else x[index].set)(self.partner(part)), shape

    def multiplying(self, x, shape):
        if len(shape) > 2:
            return x, shape
        other = self.pick([(), (), (self.pick(LENGTHS),)])
        if self.rng.random() < 0.5:
            return pt.dot(x, self.leaf((shape[-1], *other))), (*shape[:-1], *other)
        return pt.dot(self.leaf((*other, shape[0])), x), (*other, *shape[1:])

    def grow(self, steps):
        shape = self.shape()
        self.made.append((self.leaf(shape, moving=True), shape))
        moves = [self.elementwise, self.reduction, self.centring, self.rearranging, self.joining]
        moves += [self.elementwise, self.taking, self.updating, self.multiplying]
        for _ in range(steps):
            x, shape = self.pick(self.made[-2:])
            x, shape = (self.pick(moves) if shape else self.elementwise)(x, shape)
            if np.prod(shape) < 20_000 and len(shape) < 5:
                self.made.append((pt.specify_shape(x, shape) if shape else x, shape))
        return [x for x, _ in self.made[-3:]]


def check(seed, special, gradient):
    grower = Grower(seed, special)
    outputs = grower.grow(7)
    if gradient:
        floats = [v for v in grower.inputs if v.dtype == "float64"]
        cost = (outputs[-1] * grower.leaf(grower.made[-1][1], moving=False)).sum()
        outputs += pytensor.grad(cost, floats, disconnected_inputs="ignore")
    expected = reference(list(grower.inputs), outputs, AS_WRITTEN)(*grower.inputs.values())
    # Not rewritten, since PyTensor's algebra may cancel a NaN or an infinity.
    program = Program(grower.inputs, {}, outputs, [np.size(each) for each in expected])
    results = [np.zeros(np.size(each)) for each in expected]
    bound = Bound(*program.attach([*grower.inputs.values(), *results]))
    for _ in range(2):
        assert bound()
        for result, truth in zip(results, expected):
            np.testing.assert_allclose(result, np.ravel(truth), rtol=1e-9, atol=1e-9)


@settings(max_examples=40)
@given(st.integers(0, 2**32), st.booleans(), st.booleans())
def test_random_graphs(seed, special, gradient):
    check(seed, special, gradient)


@pytest.mark.long
@settings(max_examples=2_000)
@given(st.integers(0, 2**32), st.booleans(), st.booleans())
def test_many_random_graphs(seed, special, gradient):
    check(seed, special, gradient)
