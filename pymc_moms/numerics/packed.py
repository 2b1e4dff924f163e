"""Named tuples of arrays that compiled code takes by reference.

numba passes a tuple as all of its numbers, seven or more for each array, so a call that takes a few
parts of a chain's state has hundreds of arguments, which are slow to compile and to copy. A
`Packed` tuple is one pointer to a table of those numbers. A kernel reads its fields by name, or
unpacks it, as usual. It can do nothing else with it but pass it on.
"""

import functools
import hashlib
from typing import Any, NamedTuple

import numba
import numpy as np
from llvmlite import ir
from numba import extending, types
from numba.core.typing.templates import AttributeTemplate
from numba.np import numpy_support

_WORD = ir.IntType(64)


class PackedType(types.BaseTuple):
    """numba's type for a `Packed` tuple. `fields` has the type of each field, by name."""

    by_reference = True

    def __init__(self, name: str, fields: dict[str, Any]) -> None:
        self.fields, self.types = fields, tuple(fields.values())
        super().__init__(f"{name}_{hashlib.sha256(str(fields).encode()).hexdigest()[:12]}")

    def __len__(self) -> int:
        return len(self.types)

    def __getitem__(self, position: int) -> Any:
        return self.types[position]


@functools.cache
def _packed_type(name: str, fields: tuple[str, ...], members: tuple) -> PackedType:
    return PackedType(name, dict(zip(fields, members)))


@functools.cache
def _array_type(dtype: np.dtype, ndim: int, writeable: bool) -> Any:
    """What `numba.typeof` takes ten times as long to find."""
    return types.Array(numba.from_dtype(dtype), ndim, "C", readonly=not writeable)


class _Field(NamedTuple):
    """A field's numba type, its words in the table, and its own table if it is a tuple."""

    type: Any
    words: list[int]
    inner: "Packed | None" = None


class Packed:
    """A named tuple of C-contiguous arrays, numbers and other such tuples, as a table of words.

    An array takes a word for its address and one for each dimension, and anything else one word.
    The fields that are the same objects as in `like` are not looked at again.
    """

    def __init__(self, value: Any, like: "Packed | None" = None) -> None:
        self.value = value  # Whatever the table points to must live as long as it.
        self._fields: list[_Field] = []
        for k, field in enumerate(value):
            if like is None or type(like.value) is not type(value):
                self._fields.append(_pack(field, None))
            else:
                old = like._fields[k]
                self._fields.append(old if field is like.value[k] else _pack(field, old.inner))
        self._table = np.array([word for each in self._fields for word in each.words], np.int64)
        self.address = self._table.ctypes.data
        self.type = _packed_type(
            type(value).__name__, value._fields, tuple(each.type for each in self._fields)
        )

    def __reduce__(self) -> tuple:
        return Packed, (self.value,)  # A copy's arrays are at other addresses.


def _pack(field: Any, like: Packed | None) -> _Field:
    if hasattr(field, "_fields"):
        inner = Packed(field, like)
        return _Field(inner.type, [inner.address], inner)
    if isinstance(field, np.ndarray) and field.flags.c_contiguous:
        kind = _array_type(field.dtype, field.ndim, field.flags.writeable)
        return _Field(kind, [field.ctypes.data, *field.shape])
    if isinstance(field, bool | np.bool_):
        return _Field(types.boolean, [int(field)])
    if isinstance(field, int | np.integer):
        return _Field(types.int64, [int(field)])
    if isinstance(field, float):
        return _Field(types.float64, [int(np.float64(field).view(np.int64))])
    raise TypeError(f"A packed tuple holds C-contiguous arrays and numbers, not {field!r}.")


@extending.typeof_impl.register(Packed)
def _typeof(packed: Packed, context: Any) -> PackedType:
    return packed.type


@extending.register_model(PackedType)
class _Model(extending.models.PrimitiveModel):
    def __init__(self, manager: Any, kind: PackedType) -> None:
        super().__init__(manager, kind, _WORD.as_pointer())


@extending.unbox(PackedType)
def _unbox(kind: PackedType, packed: Any, context: Any) -> Any:
    number = context.pyapi.object_getattr_string(packed, "address")
    address = context.pyapi.long_as_voidptr(number)
    context.pyapi.decref(number)
    return extending.NativeValue(context.builder.bitcast(address, _WORD.as_pointer()))


@extending.infer_getattr
class _Fields(AttributeTemplate):
    key = PackedType

    def generic_resolve(self, kind: PackedType, name: str) -> Any:
        return kind.fields.get(name)


@extending.lower_getattr_generic(PackedType)
def read_field(context: Any, builder: Any, kind: PackedType, table: Any, name: str) -> Any:
    """Emit the code that reads a field from a packed tuple's table."""
    field, before = kind.fields[name], list(kind.fields.values())[: list(kind.fields).index(name)]
    start = sum(1 + getattr(each, "ndim", 0) for each in before)

    def read(offset: int, form: Any) -> Any:
        place = builder.gep(table, [_WORD(start + offset)], inbounds=True)
        word = builder.load(builder.bitcast(place, form.as_pointer()))
        # No kernel writes to a table, so this load may be moved out of any loop.
        word.set_metadata("invariant.load", builder.module.add_metadata([]))
        return word

    form = context.get_value_type(field)
    if field == types.boolean:
        return builder.trunc(read(0, _WORD), form)
    if not isinstance(field, types.Array):
        return read(0, form)
    # With no owner, the array is left out of numba's reference counting.
    array, position = form(None), context.data_model_manager[field].get_field_position
    itemsize, count = _WORD(numpy_support.as_dtype(field.dtype).itemsize), _WORD(1)
    data = read(0, form.elements[position("data")])
    for axis in reversed(range(field.ndim)):
        length = read(1 + axis, _WORD)
        array = builder.insert_value(array, length, [position("shape"), axis])
        stride = builder.mul(count, itemsize)
        array = builder.insert_value(array, stride, [position("strides"), axis])
        count = builder.mul(count, length)
    for part, value in (("data", data), ("itemsize", itemsize), ("nitems", count)):
        array = builder.insert_value(array, value, position(part))
    return array


@extending.lower_builtin("static_getitem", PackedType, types.IntegerLiteral)
def _unpack(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
    kind, (table, position) = signature.args[0], arguments
    return read_field(context, builder, kind, table, list(kind.fields)[position])
