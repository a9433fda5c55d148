"""Compiling a time loop with LLVM, and calling it."""

import ctypes
import threading
from collections.abc import Iterable, Mapping, Sequence
from functools import lru_cache
from typing import Any

import llvmlite.binding as llvm

from ecmblocks.blocks.signals import Signal
from ecmblocks.blocks.tables import Array
from ecmblocks.solvers.llvm_text import scan_assembly

# Past this many lines, LLVM's optimising code generator takes far longer than it saves.
_LONGEST_OPTIMISED = 12_000
_SIGNATURE = ctypes.CFUNCTYPE(ctypes.c_int64, ctypes.c_int64, *[ctypes.c_void_p] * 4)
_llvm_lock = threading.Lock()


@lru_cache(maxsize=128)
def _compile(assembly: str) -> tuple[Any, Any]:
    """The function, and the engine that owns its memory. Parameters are data, so refitted models share it."""
    with _llvm_lock:
        llvm.initialize_native_target()
        llvm.initialize_native_asmprinter()
        machine = llvm.Target.from_triple(llvm.get_process_triple()).create_target_machine(
            cpu=llvm.get_host_cpu_name(),
            features=_host_features(),
            opt=2 if assembly.count("\n") < _LONGEST_OPTIMISED else 0,
            jit=True,
        )
        engine = llvm.create_mcjit_compiler(llvm.parse_assembly(assembly), machine)
        engine.finalize_object()
        return _SIGNATURE(engine.get_function_address("scan")), engine


def _host_features() -> str:
    try:
        return llvm.get_host_cpu_features().flatten()
    except RuntimeError:  # LLVM cannot list them on every platform
        return ""


class Scan:
    """A compiled loop over rows. Calls release the interpreter's lock, so threads can share one."""

    def __init__(
        self,
        inputs: Sequence[str],
        states: Mapping[str, Signal],
        outputs: Sequence[Signal],
        offsets: Mapping[str, int],
    ) -> None:
        self._function, self._engine = _compile(scan_assembly(inputs, states, outputs, offsets))
        self._inputs, self._outputs = ctypes.c_void_p * len(inputs), ctypes.c_void_p * len(outputs)

    def __call__(
        self, rows: int, inputs: Iterable[Array], outputs: Iterable[Array], parameters: Array, state: Array
    ) -> int:
        """Fill `outputs`, advance `state`, and give the rows done. Arrays must be contiguous and long enough."""
        return self._function(
            rows,
            self._inputs(*[column.ctypes.data for column in inputs]),
            self._outputs(*[column.ctypes.data for column in outputs]),
            parameters.ctypes.data,
            state.ctypes.data,
        )
