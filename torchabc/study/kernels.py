"""Compiles the kernels of a study side by side, before its searches would wait for each in turn."""

import contextlib
from collections.abc import Sequence
from concurrent.futures import ThreadPoolExecutor

from torchabc.fused.gpu import compiler
from torchabc.fused.gpu.compiler import Card, Source
from torchabc.fused.gpu.launching import card_of
from torchabc.fused.values import Untraceable
from torchabc.optimize.engines import kernel_engine, kernel_setting
from torchabc.optimize.functions import make_evaluator
from torchabc.optimize.options import check_options
from torchabc.study.batching import compilers_at_once
from torchabc.study.job import Job, Shard


def compile_ahead(job: Job, shards: Sequence[Shard]) -> None:
    """Fill Triton's cache for these shards. A kernel that fails is reported by its own search."""
    if not job.compile or job.device.type != "cuda" or kernel_setting() != "on":
        return
    with contextlib.suppress(Exception):  # Triton's errors have no common class
        compile_side_by_side(kernel_sources(job, shards), card_of(job.device))


def kernel_sources(job: Job, shards: Sequence[Shard]) -> set[Source]:
    """The kernels that the shards will take. A user's function is left to its own search."""
    sources = set()
    for shard in {each[:2]: each for each in shards}.values():
        given = job.arguments(shard)
        if job.problems[shard.problem].cost is None or job.needs_no_gpu(shard) or not given.compile:
            continue
        options = check_options(given)
        with contextlib.suppress(Untraceable):
            engine = kernel_engine(options, make_evaluator(given, options, advise=False))
            sources.add(engine.kernel.source)
    return sources


def compile_side_by_side(sources: set[Source], card: Card) -> None:
    """Each thread waits for one process of the compiler. After Ctrl-C, no further one starts."""
    pool = ThreadPoolExecutor(compilers_at_once())
    try:
        for future in [pool.submit(compiler.fill_cache, source, card) for source in sources]:
            future.exception()
    finally:
        pool.shutdown(cancel_futures=True)
