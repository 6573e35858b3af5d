"""Triton's compiler. This file also runs as a program, so it imports neither torch nor our own."""

import hashlib
import json
import linecache
import os
import re
import subprocess
import sys
from pathlib import Path
from typing import Any, NamedTuple

# With contraction, a * b + c is rounded once, and the bits are no longer torch's.
_OPTIONS = {"enable_fp_fusion": False, "num_stages": 1}


class Source(NamedTuple):
    text: str
    lanes: int
    kinds: tuple[str, ...]  # of the kernel's parameters, such as "*fp64"


class Card(NamedTuple):
    """As Triton describes one."""

    backend: str
    arch: int | str
    warp_size: int = 32


def loaded(source: Source, libdevice: Any) -> Any:
    import triton
    import triton.language as tl

    # Triton reads a function's source through `inspect`, which looks here first.
    name = f"<torchabc kernel {_digest(source.text)}>"
    linecache.cache[name] = len(source.text), None, source.text.splitlines(keepends=True), name
    scope = {"__name__": "torchabc", "triton": triton, "tl": tl, "libdevice": libdevice}
    exec(compile(source.text, name, "exec"), scope)
    return scope["colony"]


def compiled(source: Source, card: Card) -> Any:
    """The kernel's machine code. The card need not be here."""
    fill_cache(source, card)
    return _compile(source, card)


def fill_cache(source: Source, card: Card) -> None:
    """Compile a kernel into Triton's cache on disk, unless it is there. Any thread may call this.

    The compiler hears no Ctrl-C for seconds at a time, and may crash on a card that it does not
    know. So it runs in a process of its own.
    """
    import triton

    order = json.dumps([source, card])
    done = Path(triton.knobs.cache.dir, f"torchabc-{triton.__version__}-{_digest(order)}")
    if not done.exists():
        environment = os.environ | {"PYTHONPATH": os.pathsep.join(sys.path)}
        command = [sys.executable, "-P", __file__]
        child = subprocess.run(
            command, input=order, env=environment, capture_output=True, text=True
        )
        if child.returncode:
            raise RuntimeError(child.stderr.strip() or "Triton's compiler crashed")
        done.touch()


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


def _compile(source: Source, card: Card) -> Any:
    import triton
    from triton.backends.compiler import GPUTarget
    from triton.language.extra import libdevice

    kernel, warps = loaded(source, libdevice), max(1, source.lanes // card.warp_size)
    code = triton.compiler.ASTSource(kernel, dict(zip(kernel.arg_names, source.kinds, strict=True)))
    return triton.compile(code, GPUTarget(*card), _OPTIONS | {"num_warps": warps})


def _digest(text: str) -> str:
    return hashlib.sha256(text.encode()).hexdigest()[:32]


if __name__ == "__main__":
    _source, _card = json.load(sys.stdin)
    _compile(Source(*_source), Card(*_card))
