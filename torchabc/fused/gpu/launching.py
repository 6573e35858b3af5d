"""Launches a kernel on a card, or in Triton's interpreter."""

import contextlib
import functools
from collections.abc import Callable
from typing import Any

import numpy as np
import torch
from torch import Tensor

from torchabc.fused.gpu import compiler
from torchabc.fused.gpu.compiler import Card, Source


def is_interpreted() -> bool:
    import triton

    return bool(triton.knobs.runtime.interpret)


def card_of(device: torch.device) -> Card:
    """The card that kernels for this device are compiled for."""
    import triton

    with _on(device):
        here = triton.runtime.driver.active.get_current_target()
    return Card(here.backend, here.arch, here.warp_size)


def _on(device: torch.device) -> contextlib.AbstractContextManager[Any]:
    return torch.cuda.device(device) if device.type == "cuda" else contextlib.nullcontext()


@functools.cache
def launcher(source: Source, device: torch.device) -> Callable[[int, list[Any]], None]:
    """It takes the count of programs and the arguments."""
    if is_interpreted():
        kernel = compiler.loaded(source, _TorchLibrary())
    else:
        kernel = compiler.compiled(source, card_of(device))

    def launch(programs: int, arguments: list[Any]) -> None:
        with _on(device), np.errstate(all="ignore"):  # the interpreter computes with NumPy
            kernel[programs, 1, 1](*arguments)

    return launch


class _TorchLibrary:
    """Triton's interpreter has no libdevice, so there torch computes its functions."""

    def __getattr__(self, name: str) -> Callable[..., Any]:
        return functools.partial(self._call, getattr(torch, name))

    def _call(self, function: Callable[..., Tensor], *doubles: Any) -> Any:
        import triton.language as tl

        lanes = int(doubles[0].numel)
        rows = torch.empty(len(doubles), lanes, dtype=torch.float64, device="cpu")
        start = tl.full((), rows.data_ptr(), tl.uint64).to(tl.pointer_type(tl.float64))
        first = start + tl.arange(0, lanes) if doubles[0].shape else start
        for row, each in enumerate(doubles):
            tl.store(first + row * lanes, each)
        rows[0] = function(*rows)
        return tl.load(first)
