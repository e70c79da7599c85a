"""The kernel as other machines compile it. That is slow, so one compilation has to differ in every way."""

import os
import subprocess
import sys
from pathlib import Path

from ctebd.algorithms.tebd.kernel.linalg.simd import LANES

ELSEWHERE = """
import sys

import pytest
from llvmlite import ir
from numba.core.codegen import JITCPUCodegen

lanes, tests = int(sys.argv[1]), sys.argv[2]
if lanes == 8:  # Only ctebd is told so. LLVM splits the vectors to suit the real CPU.
    JITCPUCodegen.magic_tuple = lambda self, real=JITCPUCodegen.magic_tuple: (*real(self)[:2], "+avx512f,pretended")


def demanding(method, keyword):
    def checked(builder, pointer, *arguments, **options):
        if sys._getframe(1).f_globals["__name__"].startswith("ctebd.") and not isinstance(pointer, ir.AllocaInstr):
            assert keyword in options, "it relies on the type of a pointer"
        return method(builder, pointer, *arguments, **options)

    return checked


ir.IRBuilder.gep = demanding(ir.IRBuilder.gep, "source_etype")
ir.IRBuilder.load = demanding(ir.IRBuilder.load, "typ")

from ctebd.algorithms.tebd.kernel.linalg.simd import LANES

assert LANES == lanes
sys.exit(pytest.main([tests, "--quiet", "--exitfirst", "-p", "no:cacheprovider"]))
"""


def test_the_kernel_is_right_on_a_generic_cpu_with_the_other_width_of_vector_and_pointers_without_types():
    lanes = 4 if LANES == 8 else 8
    command = [sys.executable, "-c", ELSEWHERE, str(lanes), Path(__file__).with_name("test_kernel.py")]
    environment = os.environ | {"NUMBA_CPU_NAME": "generic", "NUMBA_CPU_FEATURES": ""}
    ended = subprocess.run(command, env=environment, capture_output=True, text=True)
    assert ended.returncode == 0, ended.stdout + ended.stderr
