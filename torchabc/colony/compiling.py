"""Compiles the engine in small pieces, so that variants and problems share most of their code."""

import errno
import functools
import logging
import os
import shutil
import subprocess
import sys
import sysconfig
from collections.abc import Callable
from typing import Any

import torch
from torch import Tensor

from torchabc.colony.kernels import Kernel, Signature, build_kernel
from torchabc.colony.nesting import leaves, outline, rebuild

log = logging.getLogger("torchabc")


def missing_compiler(device: torch.device) -> str | None:
    """Why nothing can be compiled for this device, or None if it can."""
    if device.type == "cuda":
        from torch.utils._triton import has_triton

        return None if has_triton() else "Triton was not found"
    default = {"darwin": "clang++", "win32": "cl"}.get(sys.platform, "g++")
    name = os.environ.get("CXX", default)
    if (program := shutil.which(name)) is None:
        return f"no C++ compiler ({name}) was found"
    if sys.platform != "win32" and not _finds_python_headers(program):
        return f"the C++ compiler ({name}) does not work, or Python's headers are not installed"
    return None


@functools.cache
def _finds_python_headers(compiler: str) -> bool:
    command = [compiler, "-E", "-x", "c++", f"-I{sysconfig.get_path('include')}", "-"]
    probe = b"#if !__has_include(<Python.h>)\n#error\n#endif\n"
    return subprocess.run(command, input=probe, capture_output=True, check=False).returncode == 0


def _raise_if_disk_is_full(error: Exception) -> None:
    """Falling back would change the last bits of a job that can instead be resumed."""
    if os.strerror(errno.ENOSPC) in str(error):
        raise OSError(errno.ENOSPC, f"{os.strerror(errno.ENOSPC)} for the compile cache") from None


class Compiler:
    """Hands out steps, compiled or as they are. Each step must keep its shapes, runs aside."""

    def __init__(self, enabled: bool) -> None:
        self.enabled = enabled

    def own(
        self, step: Callable[..., Any], *, simd: bool = True, runs_axis: int = 0, **settings: Any
    ) -> Callable[..., Any]:
        """For pure code. Tensors with two or more dimensions have the runs on `runs_axis`."""
        if not self.enabled:
            return functools.partial(step, **settings)
        return _Piece(step, settings, simd, runs_axis)

    def foreign(self, function: Callable[..., Any], **settings: Any) -> Callable[..., Any]:
        """For code that may have side effects, or may not trace at all."""
        bound = functools.partial(function, **settings) if settings else function
        return _Guarded(bound) if self.enabled else bound


class _Piece:
    def __init__(
        self, step: Callable[..., Any], settings: dict[str, Any], simd: bool, runs_axis: int
    ) -> None:
        self._step, self._settings, self._simd, self._runs_axis = step, settings, simd, runs_axis
        self._bound: Kernel | _Guarded | None = None

    def __call__(self, *arguments: Any) -> Any:
        inputs = leaves(arguments)
        if self._bound is None:
            step = functools.partial(self._step, **self._settings)
            self._bound = self._kernel(outline(arguments), inputs) or _Guarded(
                step, self._runs_axis
            )
        if isinstance(self._bound, _Guarded):
            return self._bound(*arguments)
        if not all(map(Tensor.is_contiguous, inputs)):
            raise RuntimeError(f"{self._step.__name__} was compiled for contiguous tensors")
        return rebuild(self._bound.result, iter(self._bound.run(inputs)))

    def _kernel(self, arguments: Any, inputs: list[Tensor]) -> Kernel | None:
        if any(tensor.device.type != "cpu" for tensor in inputs):
            return None  # there a CUDA graph hides the cost of the guards
        shapes: list[list[int | None]] = [list(tensor.shape) for tensor in inputs]
        batched = [shape for shape in shapes if len(shape) > 1]
        if len({shape[self._runs_axis] for shape in batched}) > 1:
            raise RuntimeError(f"the arguments of {self._step.__name__} differ in their runs")
        for shape in batched:
            shape[self._runs_axis] = None
        described = tuple((tuple(s), t.dtype) for s, t in zip(shapes, inputs, strict=True))
        settings = tuple(self._settings.items())
        try:
            return build_kernel(Signature(self._step, settings, self._simd, arguments, described))
        except Exception as error:  # a later torch may have moved its internals
            _raise_if_disk_is_full(error)
            log.info("%s goes through torch.compile: %s", self._step.__name__, error)
            return None


class _Guarded:
    """`torch.compile`, whose guards notice when a function or what it reads has changed."""

    def __init__(self, function: Callable[..., Any], runs_axis: int = 0) -> None:
        self._plain, self._runs_axis = function, runs_axis
        options: dict[str, Any] = {"compile_threads": 1}
        self._call: Callable[..., Any] = torch.compile(function, options=options)
        # Past its default of 8 versions torch would turn eager unasked, and change the bits.
        self._call = torch._dynamo.config.patch(recompile_limit=256)(self._call)
        self._first = True

    def __call__(self, *arguments: Any) -> Any:
        if not self._first:
            return self._call(*arguments)
        self._first = False
        for tensor in leaves(arguments):
            if tensor.ndim > 1:
                torch._dynamo.maybe_mark_dynamic(tensor, self._runs_axis)
        try:
            return self._call(*arguments)
        except torch._dynamo.exc.TorchDynamoException as error:
            _raise_if_disk_is_full(error)
            reason = str(error).strip().partition("\n")[0]
            log.warning("A function could not be compiled and runs eagerly: %s", reason)
            self._call = self._plain
        return self._call(*arguments)
