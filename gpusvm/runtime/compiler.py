"""Numba's compiler, less the work that this package's loops do not need.

Numba optimises each function three times and makes machine code of it, then does all that again inside each
caller. Here a subroutine is only lowered, and the function that Python calls is optimised once, with all of its
subroutines. The overrides only leave work out: a Numba that no longer calls them is slower, and still right.
"""

from __future__ import annotations

import gc
from typing import Any

from numba.core import compiler
from numba.core.codegen import JITCodeLibrary
from numba.core.types.functions import BaseFunction

# For closures, generators, `with`, `raise`, literal tricks and parallel loops, none of which compiled code has.
_IDLE_PASSES = {
    "WithLifting",
    "InlineClosureLikes",
    "RewriteDynamicRaises",
    "MakeFunctionToJitFunction",
    "InlineInlinables",
    "FindLiterallyCalls",
    "LiteralUnroll",
    "LiteralPropagationSubPipelinePass",
    "InlineOverloads",
    "NopythonRewrites",
    "DumpParforDiagnostics",
}


class _Library(JITCodeLibrary):
    def _optimize_functions(self, module: Any) -> None:
        module.data_layout = str(self.codegen.target_data)


class _EntryLibrary(_Library):
    def add_ir_module(self, module: Any) -> None:
        """Attributes go on before the module is parsed, since llvmlite 0.44 misplaces those that are added later."""
        for function in module.functions:
            if function.name.startswith("_ZN7cpython") and function.blocks:  # unpacks the arguments: long, and run once
                function.attributes.add("noinline")
                function.attributes.add("optnone")
        super().add_ir_module(module)

    def _optimize_final_module(self) -> None:
        for function in self._final_module.functions:
            if function.linkage.name == "linkonce_odr":  # a subroutine: once inlined, it can go
                function.linkage = "internal"
        super()._optimize_final_module()


class _SubroutineLibrary(_Library):
    def _optimize_final_module(self) -> None:
        """Its callers do."""

    def _finalize_specific(self) -> None:
        self._finalized = True
        self._get_module_for_linking()  # a copy
        for function in self.get_defined_functions():
            function.linkage = "available_externally"  # for which LLVM makes no machine code
        super()._finalize_specific()


_resolve = BaseFunction.get_call_type
_resolved: dict[Any, Any] = {}


def _resolve_operators_once(function: Any, context: Any, arguments: Any, keywords: Any) -> Any:
    """Numba tries dozens of templates for every `+`, several times over, which is a tenth of its time."""
    if keywords or getattr(function.typing_key, "__module__", None) != "_operator":
        return _resolve(function, context, arguments, keywords)
    key = function, context, *arguments
    if key not in _resolved:
        _resolved[key] = _resolve(function, context, arguments, keywords)
    return _resolved[key]


class Compiler(compiler.CompilerBase):
    def compile_extra(self, function: Any) -> Any:
        """Numba holds its one lock meanwhile, so nobody else's code is compiled this way."""
        before, collecting = BaseFunction.get_call_type, gc.isenabled()
        BaseFunction.get_call_type = _resolve_operators_once
        gc.disable()  # the compiler makes objects by the million, and little garbage
        try:
            return super().compile_extra(function)
        finally:
            BaseFunction.get_call_type = before
            if collecting:
                gc.enable()

    def define_pipelines(self) -> list[Any]:
        state = self.state
        kind = _SubroutineLibrary if state.flags.no_cpython_wrapper else _EntryLibrary
        state.library = kind(state.targetctx.codegen(), state.func_id.func_qualname)
        state.library.enable_object_caching()
        pipeline = compiler.DefaultPassBuilder.define_nopython_pipeline(state)
        pipeline.passes = [step for step in pipeline.passes if step[0].__name__ not in _IDLE_PASSES]
        pipeline.finalize()
        return [pipeline]
