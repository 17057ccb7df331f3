"""How Numba compiles a kernel.

Left to itself, it optimises every function and makes machine code of it, and then does both again inside
each caller. Here a kernel that another one calls is only translated, as a *part*. The kernel that Python
calls, the *entry point*, is optimised once with all its parts.
"""

import inspect
import sys
from collections.abc import Callable
from contextlib import suppress
from functools import cache, partial
from typing import Any

import numba
from numba import types
from numba.core import codegen, compiler, registry
from numba.core.typing.templates import AbstractTemplate
from numba.extending import lower_builtin

from unrolled.kernels.cache import KernelCache

# Sums may be reordered, so that they vectorise, but NaN and Inf keep their meaning.
_OPTIONS: dict[str, Any] = {"fastmath": {"reassoc", "contract", "nsz"}, "error_model": "numpy"}


def entry_point(source: Callable[..., Any]) -> Any:
    """A function that releases the GIL, and is loaded or compiled for each new set of argument types."""
    options: Any = _OPTIONS | {"nogil": True, "no_cfunc_wrapper": True, "pipeline_class": _Whole}
    function: Any = numba.njit(**options)(source)
    function._cache = KernelCache(source)
    return function


def part(source: Callable[..., Any]) -> Any:
    """The Numba type of a kernel inside another."""
    parameters = inspect.signature(source)

    class Call(AbstractTemplate):
        key = source

        def generic(self, arguments: Any, keywords: Any) -> Any:
            given = parameters.bind(*arguments, **keywords).args
            return _translate(source, tuple(map(types.unliteral, given))).signature.replace(pysig=parameters)

    @lower_builtin(source, types.VarArg(types.Any))
    def call(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        translated = _translate(source, signature.args)
        context.add_linking_libs([translated.library])
        if not context.data_model_manager[signature.return_type].contains_nrt_meminfo():
            arguments = list(map(partial(_borrowed, context, builder), signature.args, arguments))
        return context.call_internal(builder, translated.fndesc, signature, arguments)

    return types.Function(Call)


def _borrowed(context: Any, builder: Any, kind: Any, value: Any) -> Any:
    """An array without its owner, for a part that returns none. Each view would cost two atomic counts."""
    if not isinstance(kind, types.Array):
        return value
    array = context.make_array(kind)(context, builder, value)
    array.meminfo = array.meminfo.type(None)
    return array._getvalue()


@cache
def _translate(source: Callable[..., Any], arguments: tuple[Any, ...]) -> Any:
    target = registry.cpu_target
    flags: Any = compiler.Flags()
    target.options.parse_as_flags(flags, {"nopython": True, "_nrt": True, **_OPTIONS})
    flags.no_compile = flags.no_cpython_wrapper = flags.no_cfunc_wrapper = True
    library = _PartLibrary(target.target_context.codegen(), source.__qualname__)
    return compiler.compile_extra(
        target.typing_context, target.target_context, source, arguments, None, flags, {}, library
    )


class _PartLibrary(codegen.JITCodeLibrary):
    def _optimize_final_module(self) -> None:
        pass

    def _finalize_final_module(self) -> None:
        self._finalized = True


class _WholeLibrary(codegen.JITCodeLibrary):
    def _optimize_final_module(self) -> None:
        # A shared part would be whichever optimised copy the process loaded first, and copies round
        # differently. With its own, freshly compiled and cached code agree to the last bit.
        for function in self._final_module.functions:
            if function.name.startswith("_ZN") and function.linkage.name == "linkonce_odr":
                function.linkage = "internal"
        super()._optimize_final_module()


class _Whole(compiler.Compiler):
    def __init__(self, typing_context: Any, target_context: Any, _: Any, *others: Any) -> None:
        _announce()
        library = _WholeLibrary(target_context.codegen(), "kernel")
        library.enable_object_caching()
        super().__init__(typing_context, target_context, library, *others)


@cache
def _announce() -> None:
    with suppress(AttributeError, OSError, ValueError):  # there may be no standard error
        sys.stderr.write(
            "unrolled: compiling kernels for large work. This takes some seconds, and is cached. "
            "`unrolled compile` does it ahead of time.\n"
        )
        sys.stderr.flush()
