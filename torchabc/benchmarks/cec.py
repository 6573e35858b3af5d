"""A function of a CEC suite, with the official shifts and rotations that minionpy ships."""

import functools
import importlib.resources
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from torchabc.benchmarks.cec_basics import lunacek, schaffer_f7
from torchabc.benchmarks.cec_suites import COMPETITIONS, Basic, Hybrid, Part
from torchabc.checks import check_integer, optional_package
from torchabc.colony.objective import Objective, Stopped
from torchabc.colony.ranking import Scores
from torchabc.colony.reductions import ordered_sum
from torchabc.colony.streams import Draws
from torchabc.fused.rows import Row, stored
from torchabc.fused.step import Layout, Scorer
from torchabc.fused.tracing import Tracer
from torchabc.optimize.bounds import read_bounds
from torchabc.optimize.problem import Problem

# On a CPU, the points are evaluated in blocks of so many numbers, which stay in its cache.
_BLOCK = 2**18
_AT_THE_CENTRE = 1e99  # a part's weight there
_EXPONENT_BITS = 0x7FF << 52


class Cec(Problem):
    """Callable on [..., D]. It computes in float64, whatever the points are."""

    def __init__(self, year: int, number: int, dim: int) -> None:
        competition = COMPETITIONS[year]
        self.year, last = year, max(competition.functions)
        self.number = check_integer(f"a CEC {year} function's number", number, 1, last)
        self.name, self.optimum = f"cec{year}-f{self.number}", competition.optima[self.number]
        self.parts, dim = competition.functions[self.number], check_integer("dim", dim, 2)
        dims = list(competition.budgets)
        if not any(isinstance(part.function, dict) for part in self.parts):
            dims += competition.other_dimensions
        if dim not in dims:
            raise ValueError(f"{self.name} has the dimensions {sorted(dims)}, but not {dim}")
        self.bounds = read_bounds([(-100, 100)] * dim)
        self.make_objective(
            self.bounds.device, self.bounds.dtype
        )  # now, to say early what is missing

    def __call__(self, x: Tensor) -> Tensor:
        x = self._points(x)
        return self.make_objective(x.device, x.dtype).score_points(x).value

    def __repr__(self) -> str:
        return f"<benchmark {self.name}, D = {len(self.bounds)}>"

    def make_objective(self, device: torch.device, dtype: torch.dtype) -> Objective:
        optional_package("minionpy", "the CEC suites", "cec")
        return _official_function(self.year, self.number, len(self.bounds), device)

    def numbers_per_point(self) -> int:
        return (30 + 6 * len(self.parts)) * len(self.bounds)


class _Data(NamedTuple):
    shifts: Tensor  # [parts, D]
    signs: Tensor  # of the shifts
    matrices: Tensor  # [parts, D, D], which rotate and shuffle row vectors
    halves: tuple[Tensor, Tensor]  # of those
    blend: Tensor  # [3, parts]: the factor, the bias, and how fast the weight falls


@functools.lru_cache(maxsize=256)
def _official_function(year: int, number: int, dim: int, device: torch.device) -> "_Basins":
    parts = COMPETITIONS[year].functions[number]
    folder = importlib.resources.files("minionpy") / "cec_input_data" / f"input_data_{year}"

    def read(name: str) -> np.ndarray:
        try:
            return np.loadtxt((folder / f"{name}.txt").read_text().splitlines(), ndmin=2)
        except FileNotFoundError:
            raise ValueError(f"CEC {year} has no F{number} in {dim} dimensions") from None

    shifts = read(f"shift_data_{number}")[: len(parts), :dim]
    matrices = read(f"M_{number}_D{dim}").reshape(-1, dim, dim)[: len(parts)]
    signs = np.where(shifts < 0, -1.0, 1.0)
    for place, part in enumerate(parts):
        if not part.rotated:
            matrices[place] = np.eye(dim)
        elif part.function is lunacek:
            matrices[place] *= signs[place]
        elif isinstance(part.function, dict):
            order = read(f"shuffle_data_{number}_D{dim}").reshape(-1, dim)[place]
            matrices[place] = matrices[place][order.astype(int) - 1]
    blend = [(p.factor, p.bias, -1 / (2 * dim * p.width**2) if p.width else 0.0) for p in parts]
    tensor = functools.partial(torch.tensor, dtype=torch.float64, device=device)
    high, low = _halves(tensor(matrices))
    data = _Data(
        tensor(shifts),
        tensor(signs),
        tensor(matrices).mT,
        (high.mT, low.mT),
        tensor(blend).T.contiguous(),
    )
    return _Basins(parts, data, COMPETITIONS[year].optima[number])


class _Basins(Objective):
    replayable = True
    torch_code = ()

    def __init__(self, parts: list[Part], data: _Data, optimum: float) -> None:
        self._parts, self._data, self._optimum = parts, data, optimum
        self._scorers: dict[Layout, Scorer] = {}
        # Once it has freed a large block, glibc keeps smaller ones for reuse. Otherwise it returns
        # each temporary to the system, and half of the time goes to page faults.
        torch.empty(12 * _BLOCK, dtype=torch.float64, device="cpu")

    def score_points(
        self, points: Tensor, noise: Draws = (), stopped: Stopped | None = None
    ) -> Scores:
        rows, shifts, values = points.reshape(-1, points.shape[-1]), self._data.shifts, []
        for block in rows.split(_BLOCK // shifts.numel()) if rows.is_cpu else [rows]:
            shifted = block - shifts.unsqueeze(1)
            values.append(self._value(shifted.unbind(), _rotated(shifted, self._data).unbind()))
        return Scores(torch.cat(values).view(points.shape[:-1]).to(points.dtype))

    def fuse(self, layout: Layout) -> Scorer:
        if layout not in self._scorers:
            self._scorers[layout] = self._traced(layout)
        return self._scorers[layout]

    def _traced(self, layout: Layout) -> Scorer:
        step, data = layout.step(chained=True), self._data
        tracer = Tracer(step.code)

        def value(x: Tensor) -> Tensor:
            shifted = [x - shift for shift in data.shifts]
            # Machine code adds up in one order, so a plain product will do.
            turned = [each @ matrix for each, matrix in zip(shifted, data.matrices, strict=True)]
            return self._value(shifted, turned).to(layout.dtype)

        with step.each_bee() as bee:
            point = Row(lambda j: step.candidate_at(bee, j).to(torch.float64), layout.dim)
            x = tracer.example_row(stored(step.code, point, torch.float64), torch.float64)
            step.score[bee] = tracer.compute(value, x)
        return Scorer((step.code.finish(),))

    def _value(self, shifted: Sequence[Tensor], turned: Sequence[Tensor]) -> Tensor:
        """From the points [..., D] as each part sees them, before and after its rotation."""
        functions = (part.function for part in self._parts)
        errors = list(map(_error, functions, shifted, turned, self._data.signs))
        if len(errors) == 1:
            return errors[0] + self._optimum
        factor, bias, decay = self._data.blend
        squares = torch.stack([ordered_sum(each * each) for each in shifted], -1)
        weights = ((squares * decay).exp() / squares.sqrt()).clamp_max(_AT_THE_CENTRE)
        weights = weights + (weights.amax(-1, keepdim=True) == 0)  # far away, all count alike
        shares = weights / ordered_sum(weights).unsqueeze(-1)
        return ordered_sum(shares * (torch.stack(errors, -1) * factor + bias)) + self._optimum


def _halves(rows: Tensor) -> tuple[Tensor, Tensor]:
    """Two summands of each row, with so few bits that a product of two such matrices is exact."""
    bits = (53 - (rows.shape[-1] - 1).bit_length()) // 2
    size = rows.detach().abs().amax(-1, keepdim=True)
    power_of_two = (size.view(torch.int64) & _EXPONENT_BITS).view(torch.float64)
    large = power_of_two * (1.5 * 2.0 ** (53 - bits))  # adding it rounds the other bits away
    high, small = (rows + large).sub_(large), large * 2.0 ** -(bits + 1)
    return high, (rows - high).add_(small).sub_(small)


def _rotated(points: Tensor, data: _Data) -> Tensor:
    """A plain matrix product adds up in an order that depends on the batch, and rounds by it."""
    (high, low), (coarse, fine) = _halves(points), data.halves
    return low.bmm(coarse).add_(high.bmm(fine)).add_(high.bmm(coarse))


def _error(function: Basic | Hybrid, shifted: Tensor, z: Tensor, signs: Tensor) -> Tensor:
    if isinstance(function, dict):
        return _hybrid(function, z, signs)
    return lunacek(z, shifted * signs) if function is lunacek else function(z)


def _hybrid(tenths: Hybrid, z: Tensor, signs: Tensor) -> Tensor:
    dim, values = z.shape[-1], list[Tensor]()
    sizes = [share * dim // 10 for share in tenths.values()]
    for function, own in zip(tenths, z.split(sizes, -1), strict=True):
        first = slice(own.shape[-1])
        if function is schaffer_f7:  # the official code hands it the first variables instead
            values.append(function(z[..., first].contiguous()))
        elif function is lunacek:
            values.append(lunacek(own * signs[first]))
        else:
            values.append(function(own.contiguous()))
    return functools.reduce(torch.add, values)
