"""Compiles the engine in small pieces, so that variants and problems share most of their code.

Users' code goes through `torch.compile`, whose guards notice when it changes. Our own pieces are
pure, so they go straight to its Inductor back end: the guards cost more than a small step does.
"""

import functools
import logging
import os
import shutil
import sys
import warnings
from collections.abc import Callable, Sequence
from contextvars import ContextVar
from typing import Any

import torch
from torch import Tensor

from torchabc.colony.nesting import leaves, outline, rebuild

log = logging.getLogger("torchabc")

# Every piece is traced for this many runs, so its code is the same for every batch.
_TRACED_RUNS = 61
_OPTIONS = {
    "cpp.threads": 1,  # these tensors are small; a process for each core scales better
    "compile_threads": 1,  # no pool of helper processes that could outlive us
}
_tracing = ContextVar("tracing", default=False)
_compiled: dict[Any, tuple[Callable[..., Sequence[Tensor]], Any]] = {}


def is_tracing() -> bool:
    return torch.compiler.is_compiling() or _tracing.get()


def missing_compiler(device: torch.device) -> str | None:
    """Why nothing can be compiled for this device, or None if it can."""
    if device.type == "cuda":
        from torch.utils._triton import has_triton

        return None if has_triton() else "Triton was not found"
    default = {"darwin": "clang++", "win32": "cl"}.get(sys.platform, "g++")
    name = os.environ.get("CXX", default)
    return None if shutil.which(name) else f"no C++ compiler ({name}) was found"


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
        self._bound: tuple[Callable[..., Sequence[Tensor]], Any] | None = None

    def __call__(self, *arguments: Any) -> Any:
        inputs = leaves(arguments)
        if self._bound is None:
            self._bound = self._bind(outline(arguments), inputs)
        run, result = self._bound
        return rebuild(result, iter(run(inputs)))

    def _bind(self, arguments: Any, inputs: list[Tensor]) -> Any:
        shapes = tuple((self._traced_shape(t), t.dtype, t.device) for t in inputs)
        key = self._step, tuple(self._settings.items()), arguments, shapes
        if key not in _compiled:
            _compiled[key] = self._compile(arguments, shapes)
        return _compiled[key]

    def _traced_shape(self, tensor: Tensor) -> tuple[int | None, ...]:
        shape: list[int | None] = list(tensor.shape)
        if len(shape) > 1:
            shape[self._runs_axis] = None
        return tuple(shape)

    def _compile(self, arguments: Any, shapes: Any) -> Any:
        from torch._dynamo.source import ConstantSource
        from torch._guards import TracingContext, tracing
        from torch._inductor.compile_fx import compile_fx, compile_fx_inner
        from torch._subclasses import FakeTensorMode
        from torch.fx.experimental.proxy_tensor import make_fx
        from torch.fx.experimental.symbolic_shapes import DimDynamic, ShapeEnv

        symbols, source = ShapeEnv(), ConstantSource("runs")
        symbol = symbols.create_symbol(_TRACED_RUNS, source, DimDynamic.DYNAMIC)
        runs = symbols.create_symintnode(symbol, hint=_TRACED_RUNS, source=source)
        with FakeTensorMode(shape_env=symbols) as mode:
            examples = [
                torch.empty([runs if n is None else n for n in shape], dtype=dtype, device=device)
                for shape, dtype, device in shapes
            ]
        results = []

        def flat_step(*inputs: Tensor) -> list[Tensor]:
            result = self._step(*rebuild(arguments, iter(inputs)), **self._settings)
            results.append(outline(result))
            return [tensor.contiguous() for tensor in leaves([result])]

        token = _tracing.set(True)
        try:
            graph = make_fx(flat_step, tracing_mode="symbolic")(*examples)
        finally:
            _tracing.reset(token)
        options = _OPTIONS if self._simd else {**_OPTIONS, "cpp.simdlen": 1}
        kernels = []

        def keep_kernels(*given: Any, **options: Any) -> Any:
            kernels.append(compile_fx_inner(*given, **options))
            return kernels[-1]

        # The kernels are called bare: the wrappers around them serve autograd, which is off.
        with (
            tracing(TracingContext(mode)),
            torch._functorch.config.patch(enable_autograd_cache=False),
            warnings.catch_warnings(action="ignore"),  # torch's notes to itself
        ):
            compile_fx(graph, examples, inner_compile=keep_kernels, config_patches=options)
        return kernels[0].current_callable, results[0]


class _Guarded:
    def __init__(self, function: Callable[..., Any]) -> None:
        self._plain = function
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
                torch._dynamo.maybe_mark_dynamic(tensor, 0)
        try:
            return self._call(*arguments)
        except torch._dynamo.exc.TorchDynamoException as error:
            reason = str(error).strip().partition("\n")[0]
            log.warning("A function could not be compiled and runs eagerly: %s", reason)
            self._call = self._plain
        return self._call(*arguments)
