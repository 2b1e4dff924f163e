"""Every reach into the private parts of numba and of PyTensor's cache for it, behind gates.

On a version outside those that were checked, each function here takes a public way to the same
result, which is slower to compile and to run. docs/compiling.md says how to admit a new version.
"""

import contextlib
import functools
import hashlib
import logging
from collections.abc import Callable
from typing import Any

import numba
from llvmlite import ir
from numba import types
from numba.core import event
from numba.extending import intrinsic

from pymc_moms.common import notices
from pymc_moms.compat.installed import version

CHECKED_VERSIONS = ((0, 61), (0, 68))
CHECKED = CHECKED_VERSIONS[0] <= numba.version_info.short <= CHECKED_VERSIONS[1]
CACHE_CHECKED = (2, 38) <= version("pytensor") <= (3, 4)
_loaded: dict[str, Any] = {}

if CHECKED:
    from pymc_moms.compat.numba_linking import Compact, Deferred, Whole

    _BARE = {"_nrt": False, "no_cpython_wrapper": True, "no_cfunc_wrapper": True}
    _OPTIONS: dict[str, dict[str, Any]] = {
        "kernel": {"pipeline_class": Deferred, **_BARE},
        "inline": {"pipeline_class": Deferred, "forceinline": True, **_BARE},
        "entry": {"pipeline_class": Whole, "no_cfunc_wrapper": True},
        "routine": {"pipeline_class": Compact, **_BARE},
        "counting": {"_nrt": True},
    }
else:
    logging.getLogger("pymc").info(
        "pymc-moms has been checked with numba %d.%d to %d.%d. With %s it keeps to numba's public "
        "interface: the answers are the same, but compiling and sampling are slower.",
        *CHECKED_VERSIONS[0],
        *CHECKED_VERSIONS[1],
        numba.__version__,
    )


class _Announcer(event.Listener):
    """Tells the user when numba compiles. Loading from a cache is no such event."""

    def on_start(self, happening: Any) -> None:
        notices.announce_kernels()

    on_end = on_start


event.register("numba:compile", _Announcer())


def private_options(kind: str) -> dict[str, Any]:
    """The undocumented arguments of `numba.njit` for one of the decorators in `numerics.jit`."""
    return _OPTIONS[kind] if CHECKED else {}


def once_for_all_constants(kernel: Any) -> Any:
    """Keep numba from compiling a kernel again for each constant integer or flag that it gets."""
    if CHECKED and hasattr(kernel, "get_call_template"):
        usual, constant = kernel.get_call_template, types.IntegerLiteral | types.BooleanLiteral
        kernel.get_call_template = lambda arguments, keywords: usual(
            [each.literal_type if isinstance(each, constant) else each for each in arguments],
            keywords,
        )
    return kernel


def cached(jit: Callable[..., Any], function: Any, stamp: str) -> Any:
    """``jit(function)``, kept on disk for as long as `stamp` stays the same.

    numba watches only the function's own file, and would keep a callee that has changed.
    """
    if not CHECKED:
        function.__qualname__ += f"_{stamp[:12]}"  # The cache's files take this name.
    try:
        compiled = jit(function, cache=True)
    except RuntimeError:  # With no writable folder at all, every process compiles for itself.
        return jit(function)
    if CHECKED:
        with contextlib.suppress(AttributeError):  # NUMBA_DISABLE_JIT leaves a plain function.
            index = compiled._cache._cache_file
            # The version is read first. The rest of an old index may name classes that are gone.
            index._source_stamp, index._version = stamp, f"{numba.__version__}+{stamp}"
            compiled._cache.load_overload = functools.partial(_load, compiled._cache)
    return compiled


def _load(cache: Any, signature: Any, context: Any) -> Any:
    """Load a cached function, without first importing all that numba would need to compile one."""
    from numba.core.runtime import rtsys

    rtsys.initialize(context)
    with cache._guard_against_spurious_io_errors():
        return cache._load_overload(signature, context)


def specialized(function: Any, arguments: tuple) -> Callable[..., Any]:
    """An `entry` function compiled for these arguments' types, which it then does not check."""
    return function.compile(tuple(map(numba.typeof, arguments))) if CHECKED else function


def address_of(function: Any, signature: tuple) -> int:
    """Compile a `routine` function for these numba types, and return its address."""
    if not CHECKED:
        return _as_c_function(function, signature).address
    function.compile(signature)
    result = function.overloads[signature]
    return result.library.get_pointer_to_function(result.fndesc.llvm_func_name)


@functools.cache
def _as_c_function(function: Any, signature: tuple) -> Any:
    """A `routine` as a C function. The cache keeps it alive, and with it its machine code."""
    jit = functools.partial(numba.cfunc, types.void(*signature), error_model="numpy")
    try:
        return jit(cache=True)(function.py_func)
    except RuntimeError:
        return jit()(function.py_func)


@intrinsic
def call_routine(context: Any, address: Any, kinds: Any) -> Any:
    """Call a `routine` with a tuple of arguments, of the types that it was compiled for."""

    def unpack(builder: Any, values: Any) -> list[Any]:
        return [builder.extract_value(values, k) for k in range(len(kinds))]

    def by_numbas_convention(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        kind = context.call_conv.get_function_type(types.none, kinds.types)
        function = builder.inttoptr(arguments[0], kind.as_pointer())
        values = unpack(builder, arguments[1])
        context.call_conv.call_function(builder, function, types.none, kinds.types, values)
        return context.get_dummy_value()

    def as_c_function(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        nothing, values = context.get_dummy_value(), unpack(builder, arguments[1])
        kind = ir.FunctionType(nothing.type, [each.type for each in values])
        builder.call(builder.inttoptr(arguments[0], kind.as_pointer()), values)
        return nothing

    return types.none(address, kinds), by_numbas_convention if CHECKED else as_c_function


def cached_c_function(source: str, signature: Any, names: dict[str, Any]) -> Any:
    """Compile the source of ``evaluate``, under the cache key of the ``function`` that it wraps."""
    if not CACHE_CHECKED:
        exec(source, names)
        return numba.cfunc(signature)(names["evaluate"])
    import pytensor
    from pytensor.link.numba import cache

    inner = names["function"]
    key = cache.CACHED_SRC_FUNCTIONS.get(inner.py_func)
    # Loading imports the module that the code names, which another release may not have.
    key = key and hashlib.sha256((key + source + names["__name__"]).encode()).hexdigest()
    if key in _loaded:
        return _loaded[key]
    # Each level of calls is optimized anew, so go past PyTensor's own wrapper if there is one.
    names["function"] = inner.py_func.__globals__.get("jitable_func", inner) if key else inner
    wrapper = cache.compile_numba_function_src(source, "evaluate", names, cache_key=key)
    native = numba.cfunc(signature, cache=bool(key) and pytensor.config.numba__cache)(wrapper)
    if key:
        _loaded[key] = native
    return native
