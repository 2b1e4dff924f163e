"""Short cuts through numba's front end, which give the same results sooner.

Most of a kernel is arithmetic on elements of arrays. numba works out the types of each such
operation afresh, several times, and writes each element's address as some forty instructions.

This reaches into numba's compiler, so only `numba_linking` imports it, behind the same gate.
"""

import contextlib
from collections.abc import Iterator
from typing import Any

from numba import types
from numba.core import compiler_machinery, lowering, typed_passes
from numba.np import arrayobj

_call_type = types.Function.get_call_type
_call_types: dict[tuple, Any] = {}


def _remembered_call_type(function: Any, context: Any, arguments: Any, keywords: Any) -> Any:
    """The signature of a call. That of an operator depends on its arguments' types alone."""
    if keywords or getattr(function.typing_key, "__module__", None) != "_operator":
        return _call_type(function, context, arguments, keywords)
    if (key := (function, *arguments)) not in _call_types:
        _call_types[key] = _call_type(function, context, arguments, keywords)
    return _call_types[key]


@contextlib.contextmanager
def remembering_call_types() -> Iterator[None]:
    """Type each operator once. Hold numba's compiler lock, so that no other code is affected."""
    usual, types.Function.get_call_type = types.Function.get_call_type, _remembered_call_type
    try:
        yield
    finally:
        types.Function.get_call_type = usual


class _Lowering(lowering.Lower):
    """numba's translation to LLVM, with a direct way to one number of a C-contiguous array."""

    def setup_function(self, description: Any) -> None:
        super().setup_function(description)
        # Such a call is cheap, and each copy that is merged into a caller is optimized anew.
        by_reference = any(getattr(each, "by_reference", False) for each in description.argtypes)
        if by_reference and not description.inline:
            self.function.attributes.add("noinline")

    def lower_getitem(self, kind: Any, expression: Any, array: Any, index: Any, *rest: Any) -> Any:
        if (address := self._address(array, index)) is None:
            return super().lower_getitem(kind, expression, array, index, *rest)
        array_type = self.typeof(array.name)
        number = arrayobj.load_item(self.context, self.builder, array_type, address)
        return self.context.cast(self.builder, number, array_type.dtype, kind)

    def lower_setitem(self, array: Any, index: Any, value: Any, *rest: Any) -> Any:
        if (address := self._address(array, index)) is None:
            return super().lower_setitem(array, index, value, *rest)
        array_type = self.typeof(array.name)
        number = self._cast_var(value, array_type.dtype)
        return arrayobj.store_item(self.context, self.builder, array_type, number, address)

    def _address(self, array: Any, index: Any) -> Any:
        """The address of ``array[index]``, or None unless that is the simple case."""
        kind, index_type = self.typeof(array.name), self.typeof(index.name)
        several = isinstance(index_type, types.BaseTuple)
        by_axis = list(index_type) if several else [index_type]
        if self.context.enable_boundscheck or not (
            type(kind) is types.Array
            and (kind.layout, kind.ndim) == ("C", len(by_axis))
            and by_axis
            and isinstance(kind.dtype, types.Number | types.Boolean)
            and all(types.unliteral(each) == types.intp for each in by_axis)
        ):
            return None
        builder, value, indices = self.builder, self.loadvar(array.name), self.loadvar(index.name)
        position = self.context.data_model_manager[kind].get_field_position
        offset = None
        for axis in range(kind.ndim):
            i = builder.extract_value(indices, axis) if several else indices
            length = builder.extract_value(value, [position("shape"), axis])
            i = builder.select(builder.icmp_signed("<", i, i.type(0)), builder.add(i, length), i)
            offset = i if offset is None else builder.add(builder.mul(offset, length), i)
        return builder.gep(builder.extract_value(value, position("data")), [offset])


@compiler_machinery.register_pass(mutates_CFG=True, analysis_only=False)
class DirectLowering(typed_passes.NativeLowering):
    """The pass that takes the place of numba's `NativeLowering`."""

    _name = "pymc_moms_lowering"
    lowering_class = _Lowering
