"""Calls from one compiled function to another, at the cost of compiling only the outer one.

numba would optimise a function and make its machine code, and then do both again within each
caller, and each caller's caller. Here an inner function is only translated, and is linked into the
function that Python calls.
"""

from collections.abc import Callable, Sequence
from functools import cache
from typing import Any, TypeAlias

from numba import extending, types
from numba.core import codegen, compiler, registry
from numba.core.typing import templates

Signature: TypeAlias = tuple[Any, ...]
"""The numba types of a function's arguments."""

_MAKING_ARRAYS = {"empty", "zeros", "copy"}  # numba refuses any other way, and says so


class _Translation(codegen.JITCodeLibrary):  # type: ignore[misc]
    """Code that is never run as it is. A numba without these two steps would only be slower."""

    def _optimize_final_module(self) -> None:
        pass

    def _finalize_final_module(self) -> None:
        self._finalized = True


@cache
def _translated(function: Callable[..., object], arguments: Signature, inline: bool) -> Any:
    """Return numba's record of a function for some argument types, with no machine code."""
    flags = compiler.Flags()
    flags.no_compile = True
    flags.no_cpython_wrapper = True
    flags.no_cfunc_wrapper = True
    # Counting references is much of the code, and only a function that makes arrays needs it.
    flags.nrt = not _MAKING_ARRAYS.isdisjoint(function.__code__.co_names)
    flags.error_model = "numpy"
    flags.forceinline = inline
    target = registry.cpu_target
    library = _Translation(target.target_context.codegen(), function.__qualname__)
    return compiler.compile_extra(
        target.typing_context, target.target_context, function, arguments, None, flags, {}, library
    )


def offer_to_compiled_code(
    name: Callable[..., object], function: Callable[..., object], fixed: Signature | None = None
) -> None:
    """Let compiled code call a `function` by `name`.

    Unless the types of its arguments are `fixed`, it is inlined with those that each caller has.
    """

    def translated(arguments: Sequence[Any]) -> Any:
        return _translated(function, fixed or tuple(map(types.unliteral, arguments)), not fixed)

    def typed(template: object, arguments: Sequence[Any], keywords: object) -> Any:
        return translated(arguments).signature

    def lower(context: Any, builder: Any, signature: Any, values: Sequence[Any]) -> Any:
        callee = translated(signature.args)
        context.add_linking_libs([callee.library])
        return context.call_internal(builder, callee.fndesc, signature, values)

    template = type(name.__name__, (templates.AbstractTemplate,), {"key": name, "generic": typed})
    templates.infer_global(name, types.Function(template))
    extending.lower_builtin(name, types.VarArg(types.Any))(lower)
