"""Optimising each kernel once, together with all its helpers.

numba optimises every function in three rounds and turns it into machine code, and then does it all
again inside each caller. Python never calls a helper, so one round for the whole kernel is enough,
and halves the wait at the first fit. This uses numba's internals, hence its upper bound.
"""

from typing import Any

import llvmlite.binding as llvm
from numba.core.codegen import JITCodeLibrary
from numba.core.compiler import Compiler


class _KernelLibrary(JITCodeLibrary):
    """Holds a kernel and its helpers, and optimises them in one round."""

    def _optimize_functions(self, ll_module: Any) -> None:
        ll_module.data_layout = self._codegen._data_layout

    def _optimize_final_module(self) -> None:
        # The loops are written on vectors already. Unrolling them makes them no faster, and takes
        # a quarter of the compiler's time.
        options = llvm.create_pipeline_tuning_options(2)
        options.loop_vectorization = False
        options.slp_vectorization = False
        options.loop_unrolling = False
        builder = llvm.create_pass_builder(self._codegen._tm, options)
        builder.getModulePassManager().run(self._final_module, builder)


class _HelperLibrary(_KernelLibrary):
    """Holds a helper's code as it was first written down, for kernels to link and optimise."""

    def _optimize_final_module(self) -> None:
        pass

    def _finalize_final_module(self) -> None:
        # The callers get the code. The execution engine gets only the variables in which numba
        # keeps each function's environment, since it will write to those.
        code = self._final_module
        for function in code.functions:
            if not function.is_declaration and function.linkage == llvm.Linkage.external:
                function.linkage = "linkonce_odr"
        self._shared_module = code

        lines = [str(variable) for variable in code.global_variables if "NumbaEnv" in variable.name]
        self._final_module: Any = llvm.parse_assembly("\n".join(lines))
        self._final_module.triple = code.triple
        self._final_module.data_layout = code.data_layout
        super()._finalize_final_module()


class KernelCompiler(Compiler):
    """numba's own pipeline, writing into one of this module's libraries."""

    library_class = _KernelLibrary

    def compile_extra(self, func: Any) -> Any:
        """Compile a Python function."""
        self.state.library = self.library_class(self.state.targetctx.codegen(), func.__qualname__)
        self.state.library.enable_object_caching()
        return super().compile_extra(func)


class HelperCompiler(KernelCompiler):
    """The same for a function that only kernels call."""

    library_class = _HelperLibrary
