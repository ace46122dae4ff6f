"""Optimising each kernel once, together with all its helpers.

numba optimises every function in three rounds and turns it into machine code, and then does it all
again inside each caller. Python never calls a helper, so one round for the whole kernel is enough,
and halves the wait at the first fit. This uses numba's internals, so it is tried on a tiny kernel
first. If that fails, numba's own pipeline gives the same numbers after a longer wait.
"""

import functools
import inspect
import os
from typing import Any

import llvmlite.binding as llvm
import numba
from numba.core import codegen
from numba.core.compiler import Compiler

# These are the private methods that are overridden below, with their numbers of parameters.
_HOOKS = {"_optimize_functions": 2, "_optimize_final_module": 1, "_finalize_final_module": 1}
_NumbaLibrary: Any = getattr(codegen, "JITCodeLibrary", object)


class _KernelLibrary(_NumbaLibrary):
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


class _KernelPipeline(Compiler):
    """numba's own pipeline, writing into one of this module's libraries."""

    library_class = _KernelLibrary

    def shortens_linking(self) -> bool:
        return True

    def compile_extra(self, func: Any) -> Any:
        """Compile a Python function."""
        if self.shortens_linking():
            library = self.library_class(self.state.targetctx.codegen(), func.__qualname__)
            library.enable_object_caching()
            self.state.library = library
        return super().compile_extra(func)


class _HelperPipeline(_KernelPipeline):
    library_class = _HelperLibrary


class KernelCompiler(_KernelPipeline):
    """Compiles a function that Python calls, in the short way if this numba allows that."""

    def shortens_linking(self) -> bool:
        """Ask whether the short way works."""
        return short_linking_works()


class HelperCompiler(KernelCompiler):
    """The same for a function that only kernels call."""

    library_class = _HelperLibrary


@functools.cache
def short_linking_works() -> bool:
    """Check that numba's private hooks are as expected, and that a tiny kernel gives its answer."""
    if os.environ.get("SKLEARN_PROXTRUNC_PLAIN_NUMBA"):
        return False
    for name, n_parameters in _HOOKS.items():
        hook = getattr(_NumbaLibrary, name, None)
        if hook is None or len(inspect.signature(hook).parameters) != n_parameters:
            return False

    @numba.njit(pipeline_class=_HelperPipeline, no_cpython_wrapper=True, no_cfunc_wrapper=True)
    def doubled(value: float) -> float:
        return 2 * value

    @numba.njit(pipeline_class=_KernelPipeline, no_cfunc_wrapper=True)
    def trial(value: float) -> float:
        return doubled(value) + 1

    try:
        return bool(trial(3.0) == 7.0)
    except Exception:  # a changed hook may fail in any way
        return False
