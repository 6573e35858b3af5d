"""A case as a search problem. Each variable lies in [0, 1] and stands for one free end level."""

from collections.abc import Sequence

import torch
from torch import Tensor

from torchabc.checks import check_choice
from torchabc.colony.compiling import Compiler
from torchabc.colony.objective import Objective
from torchabc.colony.ranking import Scores
from torchabc.colony.reductions import ordered_sum
from torchabc.hydro import physics
from torchabc.hydro.case import Case, PlantData
from torchabc.hydro.corridor import Corridor
from torchabc.optimize.history import Trace
from torchabc.optimize.problem import Problem

FORMULATIONS = ("corridor", "paper")
# Eq. 18, in the paper's unit of energy, 1e8 kWh.
PAPER_PENALTY = 1e8
GWH_PER_PAPER_UNIT = 100


class Scheduling(Problem):
    """A problem to maximise, in which run k has the inflows of `scenarios[k]`."""

    def __init__(self, case: Case, formulation: str, scenarios: Sequence[int]) -> None:
        self.case, self.scenarios = case, list(scenarios)
        self.formulation = check_choice("formulation", formulation, FORMULATIONS)
        self.name = "revenue" if case.priced else "energy"
        # Revenue is in the price's currency, in which a period may earn more than 1e8.
        self.penalty = PAPER_PENALTY * (1e6 if case.priced else 1)
        ranges = [plant.data.level_range() for plant in case.river]
        # For each plant, the periods whose end level is not fixed.
        self.free = [
            (low < high).any(1).flatten().nonzero().flatten().tolist() for low, high in ranges
        ]
        count = sum(map(len, self.free))
        # A cascade without any choice still needs a variable to be evaluated.
        self.bounds = torch.tensor([[0.0, 1.0]] * max(1, count), dtype=torch.float64, device="cpu")

    def __call__(self, x: Tensor) -> Tensor:
        objective = _Cascade(self, Compiler(False), x.device)
        return objective.score_points(self._points(x), (), regular=False).value

    def levels(self, x: Tensor) -> Tensor:
        """The end levels [rows, plants, periods] of points [rows, D], plants in river order."""
        waters = _Cascade(self, Compiler(False), x.device).waters(x.unsqueeze(1), regular=False)
        return torch.stack([water.level_end[..., 0].T for water in waters], dim=1)

    def readable(self, trace: Trace) -> Trace:
        """The course of a search in GWh or revenue, with the paper's penalty as the violation."""
        if self.formulation != "paper":
            return trace
        broken = (-trace.value / self.penalty).round().clamp_min(0)
        value = (trace.value + self.penalty * broken) * GWH_PER_PAPER_UNIT
        return trace._replace(value=value, violation=broken)

    def make_objective(
        self, compiler: Compiler, device: torch.device, dtype: torch.dtype
    ) -> Objective:
        if dtype != torch.float64:
            raise ValueError(
                "dtype must be torch.float64 for a cascade: its limits are met to 1e-6"
            )
        return _Cascade(self, compiler, device)

    def identity(self) -> str:
        return f"{self.formulation} {self.case.fingerprint()} {self.scenarios}"

    def numbers_per_point(self) -> int:
        return (7 * len(self.case.river) + 24) * self.case.periods


def _plant_totals(data: PlantData, water: physics.Passage) -> tuple[Tensor, Tensor]:
    gain, violation = physics.gain_and_violation(data, water)
    return ordered_sum(gain, 0), ordered_sum(violation, 0)


def _paper_totals(data: PlantData, water: physics.Passage) -> tuple[Tensor, Tensor]:
    """The gain, and the count of periods that break a limit (eqs. 16 and 17)."""
    gain, violation = physics.gain_and_violation(data, water)
    return ordered_sum(gain, 0), ordered_sum((violation > 0).to(gain.dtype), 0)


class _Cascade(Objective):
    replayable = True

    def __init__(self, problem: Scheduling, compiler: Compiler, device: torch.device) -> None:
        super().__init__(compiler)
        self._river = problem.case.river_for(problem.scenarios, device)
        self._free, self._paper = problem.free, problem.formulation == "paper"
        self._penalty = problem.penalty
        self._ranges = [plant.data.level_range() for plant in self._river]
        makers = {True: compiler, False: Compiler(False)}
        totals = _paper_totals if self._paper else _plant_totals
        self._totals = {
            regular: [maker.own(totals, runs_axis=1) for _ in self._river]
            for regular, maker in makers.items()
        }
        self._corridors = {
            regular: [
                Corridor(self._river, plant, maker) if free and not self._paper else None
                for plant, free in zip(self._river, self._free, strict=True)
            ]
            for regular, maker in makers.items()
        }

    def waters(self, points: Tensor, regular: bool) -> list[physics.Passage]:
        variables = iter(points.permute(2, 0, 1).contiguous().unbind())
        fixed = points.new_zeros(points.shape[:2])
        levels, outflows = [], list[Tensor]()
        for plant, free, (low, high), corridor in zip(
            self._river, self._free, self._ranges, self._corridors[regular], strict=True
        ):
            positions = [fixed] * len(low)
            for period in free:
                positions[period] = next(variables)
            inflow = physics.total_inflow(plant, outflows)
            if corridor is not None:
                storage, level = corridor.follow(positions, inflow)
            else:
                level = plant.data.from_start(
                    (low + torch.stack(positions) * (high - low)).minimum(high)
                )
                storage = plant.data.storage_curve.extended(level)
            levels.append((level[:-1], level[1:]))
            outflows.append(physics.outflow(plant.data, inflow, storage.diff(dim=0)))
        return physics.passages(self._river, levels, outflows)

    def score_points(self, points: Tensor, noise: Sequence[Tensor], regular: bool) -> Scores:
        waters = self.waters(points, regular)
        (gain, broken), *others = (
            totals(plant.data, water)
            for totals, plant, water in zip(self._totals[regular], self._river, waters, strict=True)
        )
        for more_gain, more_broken in others:
            gain, broken = gain + more_gain, broken + more_broken
        if not self._paper:
            return Scores(gain, physics.rounded(broken))
        return Scores(gain / GWH_PER_PAPER_UNIT - self._penalty * broken)
