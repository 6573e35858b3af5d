"""The pieces that only the CPU's loop needs: its random numbers, and its scouts."""

import functools

import torch

from torchabc.colony.streams import GOLDEN_GAMMA, as_int64, as_uniform, splitmix64
from torchabc.fused.code import Code, Piece
from torchabc.fused.cpu.machine_code import vector_lanes
from torchabc.fused.moves import scouted
from torchabc.fused.step import Layout
from torchabc.fused.tracing import Tracer


@functools.cache
def drawing() -> Piece:
    """(start, words, place): two numbers from each word of a stream, to `draws[place:]`."""
    code = Code(vector_lanes())
    tracer, (start, words, place) = Tracer(code), map(code.argument, range(3))
    numbers = code.state("draws", torch.float64).from_(place)
    with code.loop(words, code.lanes) as first:
        word = tracer.compute(splitmix64, code.counting(first) * as_int64(GOLDEN_GAMMA) + start)
        numbers[first * 2] = tracer.compute(as_uniform, word.reinterpret(torch.int32))
    return code.finish()


@functools.lru_cache(maxsize=256)
def scouting(layout: Layout, integers: bool) -> Piece:
    """(run, source): gives the source a new point, from the numbers in `draws`."""
    step = layout.step()
    code, point = step.code, step.x.from_(step.code.argument(1) * layout.dim)
    with code.loop(layout.dim) as j:
        point[j] = scouted(code, layout, integers, j, code.state("draws", torch.float64)[j])
    return code.finish()
