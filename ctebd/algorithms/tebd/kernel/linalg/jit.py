"""How the kernel's functions are compiled.

A `range` whose step is a variable begins with a division, which shows at small bonds. So loops count their rows.
"""

from collections.abc import Callable
from typing import Any, TypeVar

from numba.core.compiler import CompilerBase, DefaultPassBuilder
from numba.core.compiler_machinery import register_pass
from numba.core.lowering import Lower
from numba.core.typed_passes import NativeLowering
from numba.extending import register_jitable

Function = TypeVar("Function", bound=Callable[..., Any])


class _CompactLower(Lower):
    """The loops are vectorised and unrolled by hand. LLVM doing so again makes compiling many times slower."""

    def pre_lower(self) -> None:
        super().pre_lower()
        self.function.attributes.add("optsize")
        if "alwaysinline" not in self.function.attributes:
            self.function.attributes.add("noinline")


@register_pass(mutates_CFG=True, analysis_only=False)
class _CompactLowering(NativeLowering):
    _name = "ctebd_compact_lowering"
    lowering_class = _CompactLower


class _CompactCompiler(CompilerBase):
    def define_pipelines(self) -> list[Any]:
        pipeline = DefaultPassBuilder.define_nopython_pipeline(self.state)
        pipeline.passes = [(_CompactLowering if step is NativeLowering else step, why) for step, why in pipeline.passes]
        pipeline.finalize()
        return [pipeline]


OPTIONS: Any = {
    "_nrt": False,  # without numba's runtime nothing can allocate, and no call counts references
    "error_model": "numpy",
    "no_cpython_wrapper": True,
    "no_cfunc_wrapper": True,
    "pipeline_class": _CompactCompiler,
}


def compiled(function: Function) -> Function:
    """Make a function callable from the kernel."""
    return register_jitable(**OPTIONS, forceinline=False)(function)  # left out, it is inherited from the caller


def inlined(function: Function) -> Function:
    """As `compiled`, for a function that is short or has one caller."""
    return register_jitable(**OPTIONS, forceinline=True)(function)
