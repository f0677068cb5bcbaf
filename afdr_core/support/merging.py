"""Keep numba from optimising a function by itself when it is only ever merged into its callers.

That work is done again in each caller, and takes most of a compilation. It also harms: a loop that has been
optimised for an unknown length is not written out once the length is known. This is the one place that leans on
numba's internals. Should they change, the methods below are no longer called, and compiling is merely slower.
"""

from typing import Any

from llvmlite.binding import Linkage
from numba.core.codegen import JITCodeLibrary
from numba.core.compiler import Compiler


class _Unoptimised(JITCodeLibrary):
    def _optimize_functions(self, module: Any) -> None:
        module.data_layout = self.codegen._data_layout  # noqa: SLF001

    def _optimize_final_module(self) -> None:
        self._shared_module = self._final_module.clone()
        for module, linkage in (
            (self._shared_module, Linkage.linkonce_odr),  # callers take this copy
            (self._final_module, Linkage.available_externally),  # and no machine code is made of this one
        ):
            for function in module.functions:
                if not function.is_declaration:
                    function.linkage = linkage


class MergingCompiler(Compiler):
    def define_pipelines(self) -> Any:
        self.state.library = _Unoptimised(self.state.targetctx.codegen(), "merged")
        return super().define_pipelines()
