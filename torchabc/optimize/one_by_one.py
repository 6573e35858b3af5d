"""SciPy's convention, one NumPy vector a call: in turn or by workers, and perhaps remembered."""

import contextlib
import functools
import math
from collections.abc import Callable, Iterable, Iterator
from typing import Any

import numpy as np
import torch
from torch import Tensor

from torchabc.colony.objective import Objective, Stopped
from torchabc.colony.ranking import Scores
from torchabc.colony.streams import Draws
from torchabc.fused.step import Layout, Scorer
from torchabc.optimize.readers import RangeReader, ValueReader, ViolationReader
from torchabc.processes import Call, Pool

Workers = int | Callable[[Callable[[Any], Any], Iterable[Any]], Iterable[Any]]


class OneByOne(Objective):
    def __init__(
        self,
        function: Callable[..., Any],
        read: ValueReader,
        args: tuple[Any, ...] = (),
        workers: Workers = 1,
        remember: bool = False,
    ) -> None:
        self._function, self._read, call = function, read, Call(function, args, read.name)
        self._is_plain = not (args or remember or workers != 1 or isinstance(read, RangeReader))
        self._pool = None if callable(workers) or workers == 1 else Pool(call, workers)
        mapper = workers if callable(workers) else map
        self._map = self._pool.map if self._pool else functools.partial(mapper, call)
        # The answers by run and point.
        self._seen: dict[tuple[int, bytes], np.ndarray] | None = {} if remember else None

    def fuse(self, layout: Layout) -> Scorer | None:
        if not (self._is_plain and layout.calls_numba):
            return None
        from torchabc.fused.cpu.jitted import fuse_jitted  # it needs Numba

        in_python = functools.partial(OneByOne, read=self._read)
        is_constraint = isinstance(self._read, ViolationReader)
        return fuse_jitted(self._function, is_constraint, layout, in_python)

    def score_points(
        self, points: Tensor, noise: Draws = (), stopped: Stopped | None = None
    ) -> Scores:
        """The function is not called for what has `stopped`, which gets 0."""
        wanted = np.ones(points.shape[:2], dtype=bool)
        if stopped is not None:
            wanted &= ~stopped.mask.cpu().numpy()
        batch, runs = points.cpu().numpy()[wanted], wanted.nonzero()[0].tolist()
        if not runs:
            return Scores(points.new_zeros(points.shape[:2]))
        answers = self._answers(list(batch), runs)
        if len({answer.size for answer in answers}) > 1:
            raise ValueError(
                f"{self._read.name} must return the same count of numbers for every point"
            )
        table = np.array(answers)
        table = table[:, 0] if table.shape[1] == 1 else table
        if stopped is None:
            value = self._read(table.reshape(wanted.shape + table.shape[1:]), points)
        else:
            mask = torch.from_numpy(wanted).to(points.device)
            (found,) = self._read(table[None], points[mask][None])
            value = found.new_zeros(*mask.shape, *found.shape[1:]).index_put_((mask,), found)
        if self._read.is_watching:
            in_place = np.full(wanted.shape + table.shape[1:], math.nan)
            in_place[wanted] = table
            self._read.watch(in_place, points)
        return Scores(value)

    def skip_first_checks(self) -> None:
        self._read.spread_watch = None

    @contextlib.contextmanager
    def without_memory(self) -> Iterator[None]:
        """Within it, every point is evaluated, and none is remembered."""
        seen = self._seen
        self._seen = None
        try:
            yield
        finally:
            self._seen = seen

    def forget_if_outdated(self, dtype: torch.dtype) -> None:
        """Evaluate one remembered point again, and forget them all if its answer has changed."""
        if not self._seen:
            return
        (_, point), answer = next(iter(self._seen.items()))
        x = torch.frombuffer(bytearray(point), dtype=dtype).numpy()
        (again,) = self._evaluated([x])
        if not np.array_equal(again, answer, equal_nan=True):
            self._seen.clear()

    def remembered(self) -> dict[str, Tensor]:
        """For a checkpoint."""
        if not self._seen or len({answer.size for answer in self._seen.values()}) > 1:
            return {}
        arrays = {
            "runs": np.array([run for run, _ in self._seen]),
            "points": np.stack([np.frombuffer(point, np.uint8) for _, point in self._seen]),
            "answers": np.stack(list(self._seen.values())).astype(np.float64),
        }
        return {name: torch.from_numpy(array) for name, array in arrays.items()}

    def recall(self, runs: Tensor, points: Tensor, answers: Tensor) -> None:
        if self._seen is not None:
            keys = zip(runs.tolist(), (point.tobytes() for point in points.numpy()), strict=True)
            self._seen.update(zip(keys, answers.numpy(), strict=True))

    def close(self) -> None:
        if self._pool is not None:
            self._pool.close()

    def _answers(self, points: list[np.ndarray], runs: list[int]) -> list[np.ndarray]:
        if self._seen is None:
            return list(self._evaluated(points))
        # Rounding gives -0 as well as 0, and the sum makes them one point.
        keys = [(run, (point + 0).tobytes()) for run, point in zip(runs, points, strict=True)]
        new = {key: point for key, point in zip(keys, points, strict=True) if key not in self._seen}
        # One at a time, so that what was found before an error is kept.
        for key, answer in zip(new, self._evaluated(list(new.values())), strict=True):
            self._seen[key] = answer
        return [self._seen[key] for key in keys]

    def _evaluated(self, points: list[np.ndarray]) -> Iterator[np.ndarray]:
        count = 0
        for answer in self._map(points) if points else ():
            count += 1
            if count <= len(points):
                yield self._read.of_one_point(answer)
        if count != len(points):
            raise ValueError(f"workers gave {count} results for {len(points)} points")
