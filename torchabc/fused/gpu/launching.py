"""All that touches Triton: loading a kernel's source, launching it, and compiling it ahead."""

import contextlib
import functools
import hashlib
import linecache
import os
import re
import subprocess
import threading
import types
from collections.abc import Callable
from concurrent.futures import Future
from pathlib import Path
from typing import Any

import numpy as np
import torch
from torch import Tensor

from torchabc.fused.gpu.triton_source import Source

# With contraction, a * b + c is rounded once, and the bits are no longer torch's.
_OPTIONS = {"enable_fp_fusion": False, "num_stages": 1}
_POINTERS = {
    torch.int32: "*i32",
    torch.int64: "*i64",
    torch.float32: "*fp32",
    torch.float64: "*fp64",
}


def is_interpreted() -> bool:
    import triton

    return bool(triton.knobs.runtime.interpret)


@functools.cache
def launcher(source: Source, device: torch.device) -> Callable[[int, list[Any]], None]:
    """It takes the count of programs and the arguments. Triton keeps the compiled code on disk."""
    import triton

    def on_device() -> contextlib.AbstractContextManager[Any]:
        return torch.cuda.device(device) if device.type == "cuda" else contextlib.nullcontext()

    if is_interpreted():
        kernel = _loaded(source.text)
    else:
        with on_device():
            target = triton.runtime.driver.active.get_current_target()
        kernel = _interruptibly(functools.partial(compile_for, source, target))

    def launch(programs: int, arguments: list[Any]) -> None:
        with on_device(), np.errstate(all="ignore"):  # the interpreter computes with NumPy
            kernel[programs, 1, 1](*arguments)

    return launch


def nvidia_card(capability: int) -> Any:
    from triton.backends.compiler import GPUTarget

    return GPUTarget("cuda", capability, 32)


def compile_for(source: Source, target: Any) -> Any:
    """The card need not be here."""
    import triton

    kernel = _loaded(source.text)
    kinds = [*(_POINTERS[dtype] for _, dtype in source.tensors), *["i64"] * len(source.numbers)]
    code = triton.compiler.ASTSource(kernel, dict(zip(kernel.arg_names, kinds, strict=True)))
    warps = max(1, source.lanes // target.warp_size)
    return triton.compile(code, target, _OPTIONS | {"num_warps": warps})


def cause_of(error: Exception) -> str:
    """Triton's messages show the source first, and the cause last."""
    return str(error).strip().rpartition("\n")[2].rstrip(".") or type(error).__name__


def resources_of(ptx: Path, capability: int) -> tuple[int, int]:
    """The registers of a thread, and the bytes that it spills to memory, as NVIDIA's ptxas says."""
    from triton.backends.nvidia.compiler import get_ptxas, sm_arch_from_capability

    card = f"--gpu-name={sm_arch_from_capability(capability)}"
    command = [get_ptxas(capability).path, "-v", "--fmad=false", card, ptx, "-o", os.devnull]
    said = subprocess.run(command, capture_output=True, text=True, check=True).stderr
    registers, spills = (
        re.findall(rf"(\d+) {what}", said) for what in ("registers", "bytes spill st")
    )
    return max(map(int, registers)), sum(map(int, spills))


def _interruptibly(work: Callable[[], Any]) -> Any:
    """Triton's compiler hears no Ctrl-C for seconds at a time, so it gets a thread of its own."""
    outcome: Future[Any] = Future()

    def run() -> None:
        try:
            outcome.set_result(work())
        except Exception as error:
            outcome.set_exception(error)

    threading.Thread(target=run, daemon=True).start()
    return outcome.result()


@functools.cache
def _loaded(text: str) -> Any:
    import triton
    import triton.language as tl
    from triton.language.extra import libdevice

    # Triton reads a function's source through `inspect`, which looks here first.
    name = f"<torchabc kernel {hashlib.sha256(text.encode()).hexdigest()[:16]}>"
    linecache.cache[name] = len(text), None, text.splitlines(keepends=True), name
    library = _TorchLibrary(tl) if is_interpreted() else libdevice
    scope = {"__name__": __name__, "triton": triton, "tl": tl, "libdevice": library}
    exec(compile(text, name, "exec"), scope)
    return scope["colony"]


class _TorchLibrary:
    """Triton's interpreter has no libdevice, so there torch computes its functions."""

    def __init__(self, tl: types.ModuleType) -> None:
        self._tl = tl

    def __getattr__(self, name: str) -> Callable[..., Any]:
        return functools.partial(self._call, getattr(torch, name))

    def _call(self, function: Callable[..., Tensor], *doubles: Any) -> Any:
        tl, lanes = self._tl, int(doubles[0].numel)
        rows = torch.empty(len(doubles), lanes, dtype=torch.float64, device="cpu")
        start = tl.full((), rows.data_ptr(), tl.uint64).to(tl.pointer_type(tl.float64))
        first = start + tl.arange(0, lanes) if doubles[0].shape else start
        for row, each in enumerate(doubles):
            tl.store(first + row * lanes, each)
        rows[0] = function(*rows)
        return tl.load(first)
