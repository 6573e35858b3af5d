"""Compiles a pure step for the CPU with Inductor, the back end of `torch.compile`.

Called bare, the kernels skip guards and autograd wrappers that cost more than a small step does.
All use of torch's internals is in this file.
"""

import functools
import hashlib
import io
import pickle
import warnings
from collections.abc import Callable, Sequence
from pathlib import Path
from typing import Any, NamedTuple

import torch
from torch import Tensor

from torchabc.colony.nesting import leaves, outline, rebuild
from torchabc.colony.tracing import tracing_own_step
from torchabc.files import write_atomically

# Every step is traced for this many runs, so its code is the same for every batch.
_TRACED_RUNS = 61
_OPTIONS = {
    "cpp.threads": 1,  # these tensors are small; a process for each core scales better
    "compile_threads": 1,  # no pool of helper processes that could outlive us
}


class Signature(NamedTuple):
    step: Callable[..., Any]
    settings: tuple[tuple[str, Any], ...]
    simd: bool
    arguments: Any  # their outline
    inputs: tuple[tuple[tuple[int | None, ...], torch.dtype], ...]  # None stands for the runs


class Kernel(NamedTuple):
    run: Callable[[list[Tensor]], Sequence[Tensor]]
    result: Any  # its outline


@functools.cache
def build_kernel(signature: Signature) -> Kernel:
    from torch._inductor import config
    from torch._inductor.codecache import PyCodeCache

    options = _OPTIONS if signature.simd else {**_OPTIONS, "cpp.simdlen": 1}
    with config.patch(options), warnings.catch_warnings(action="ignore"):  # torch's own notes
        # Inductor caches the machine code. Finding it takes a trace, which this saves too.
        entry = None if config.force_disable_caches else _cache_entry(signature)
        if entry is not None and entry.exists():
            source, result = pickle.loads(entry.read_bytes())
            return Kernel(PyCodeCache.load(source).call, result)
        graph, result = _compile(signature)
        if entry is not None and not graph.constants:
            write_atomically(entry, pickle.dumps((graph.source_code, result)), shared=True)
        return Kernel(graph.current_callable, result)


def _cache_entry(signature: Signature) -> Path:
    from torch._inductor.runtime.cache_dir_utils import cache_dir

    key = io.BytesIO()
    pickler = pickle.Pickler(key)
    pickler.fast = True  # no back references, which depend on which objects are identical
    processor = torch.backends.cpu.get_cpu_capability()
    pickler.dump((signature, _OPTIONS, str(torch.__version__), processor, _package_digest()))
    folder = Path(cache_dir(), "torchabc")
    folder.mkdir(exist_ok=True)
    return folder / hashlib.sha256(key.getvalue()).hexdigest()


@functools.cache
def _package_digest() -> str:
    sources = sorted(Path(__file__).parent.parent.rglob("*.py"))
    return hashlib.sha256(b"".join(source.read_bytes() for source in sources)).hexdigest()


def _compile(signature: Signature) -> tuple[Any, Any]:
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
        examples: list[Any] = [
            torch.empty([runs if n is None else n for n in shape], dtype=dtype, device="cpu")
            for shape, dtype in signature.inputs
        ]
    results, graphs = [], []

    def flat_step(*inputs: Tensor) -> list[Tensor]:
        arguments = rebuild(signature.arguments, iter(inputs))
        result = signature.step(*arguments, **dict(signature.settings))
        results.append(outline(result))
        return [tensor.contiguous() for tensor in leaves([result])]

    def keep_graph(*given: Any, **options: Any) -> Any:
        graphs.append(compile_fx_inner(*given, **options))
        return graphs[-1]

    token = tracing_own_step.set(True)
    try:
        traced = make_fx(flat_step, tracing_mode="symbolic")(*examples)
    finally:
        tracing_own_step.reset(token)
    # A hit in that cache would pass `keep_graph` by.
    with tracing(TracingContext(mode)), torch._functorch.config.patch(enable_autograd_cache=False):
        compile_fx(traced, examples, inner_compile=keep_graph)
    # Nothing checks guards later, so the code must not depend on any.
    for guard in symbols.guards:
        if not all(guard.expr.subs(symbol, count) for count in (2, 2**31)):
            raise RuntimeError(f"its code holds only where {guard.expr}")
    return graphs[0], results[0]
