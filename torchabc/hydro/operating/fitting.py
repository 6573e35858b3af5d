"""A rule's weights as a search problem, whose value is the mean over the training scenarios."""

import functools
from typing import NamedTuple

import torch
from torch import Tensor

from torchabc.colony.objective import Objective, Pure
from torchabc.colony.reductions import ordered_sum
from torchabc.hydro.model import physics
from torchabc.hydro.model.case import HM3_PER_M3S_DAY, Case, Plant
from torchabc.hydro.model.limits import LEVELS
from torchabc.hydro.operating.policy import Policy, Weights
from torchabc.hydro.operating.rule import SEASONS, PlantRule, Prices, Rule, Steering, storage_ranges
from torchabc.hydro.operating.signals import through
from torchabc.optimize.problem import Problem

# A scenario that breaks limits loses this share of a usual gain, times 1 + log(1 + violation).
_PENALTY = 0.02


class _Part(NamedTuple):
    """Some of the variables: the knots of one weight of one reservoir."""

    knots: int  # with none, the weight keeps its usual value
    low: float
    high: float
    usual: float


class RuleFitting(Problem):
    """A problem to maximise. It is given the training scenarios alone, so it can use no others."""

    name = "rule"

    def __init__(self, training: Case) -> None:
        self.case, self._unsteered = training, _unsteered_rule(training)
        natural = physics.undisturbed(training.river)
        flows = [water.outflow for water in natural]
        self._first, self._parts = dict[int, float](), dict[int, dict[str, _Part]]()
        for place, (*_, data) in enumerate(training.river):
            if data.has_storage:
                self._add(place, flows[place])
        if not self._parts:
            raise ValueError("no plant has any storage, so a rule would have nothing to decide")
        parts = [
            part for own in self._parts.values() for part in own.values() for _ in range(part.knots)
        ]
        self.bounds = flows[0].new_tensor([(part.low, part.high) for part in parts])
        self.x0 = flows[0].new_tensor([part.usual for part in parts])
        usual_gain = sum(map(_usual_gain, training.river, natural)) * training.periods
        self.penalty = _PENALTY * (usual_gain or 1.0)

    def _add(self, place: int, flow: Tensor) -> None:
        data, periods = self.case.river[place].data, self.case.periods
        least, most = self._unsteered.plants[place].storage_hm3
        first = float(data.storage_curve.extended(data.level_start) - least) / (most - least)
        # The share of the storage that a period's flow can move. In an hour, that is little.
        swing = (
            min(1.0, 2 * float((flow * data.days).abs().mean()) * HM3_PER_M3S_DAY / (most - least))
            or 1.0
        )
        reach, start = swing * periods, min(1.0, max(0.0, first))
        self._first[place] = first
        self._parts[place] = {
            "target": _Part(
                min(SEASONS, periods), max(-0.2, start - reach), min(1.2, start + reach), start
            ),
            "own": _Part(1, 0.0, 1.2, 0.8),
            "inflow": _Part(1, -swing, swing, 0.0),
            "price": _Part(int(self.case.priced), -swing, swing, 0.0),
            "least": _Part(1, 0.0, 1.0, 0.0),
            "most": _Part(1, 0.3, 1.3, 1.0),
        }

    def __call__(self, x: Tensor) -> Tensor:
        return self.make_objective(x.device, torch.float64).score_points(self._points(x)).value

    def weights(self, x: Tensor) -> dict[int, Weights]:
        """From points [rules, D]."""
        variables, found = iter(x.T.unsqueeze(1).contiguous()), {}
        for place, parts in self._parts.items():
            series = {}
            for name, (count, _, _, usual) in parts.items():
                knots = [next(variables) for _ in range(count)] or [
                    torch.full_like(x[:, :1].T, usual)
                ]
                series[name] = through(torch.stack(knots), self.case.periods)
            first = torch.full_like(series["target"][:1], self._first[place])
            series["target"] = torch.cat([first, series["target"]])
            found[place] = Weights(**series)
        return found

    def rule(self, x: Tensor) -> Rule:
        """From one point [D]."""
        steerings = {
            place: Steering(
                **{name: value[..., 0, 0].tolist() for name, value in each._asdict().items()}
            )
            for place, each in self.weights(x.cpu()[None]).items()
        }
        plants = [
            plant.model_copy(update={"steering": steerings.get(place)})
            for place, plant in enumerate(self._unsteered.plants)
        ]
        return self._unsteered.model_copy(update={"plants": plants})

    def mean_value(self, policy: Policy, weights: dict[int, Weights]) -> Tensor:
        """For each rule, the mean over the policy's scenarios of the objective less the penalty."""
        river = policy.river
        waters = physics.walk_at(river, policy.follow(weights))
        gain, violation = physics.cascade_account(river, waters)
        excesses = (
            physics.excesses(plant.data, water, None, LEVELS)
            for plant, water in zip(river, waters, strict=True)
        )
        breaches = (
            physics.counted(dict(each).values(), physics.SOLVER_TOLERANCE) for each in excesses
        )
        violation = ordered_sum(functools.reduce(torch.add, breaches, violation), 0)
        penalty = self.penalty * ((violation > 0) + (1 + violation).log())
        return ordered_sum(ordered_sum(gain, 0) - penalty, 0) / len(violation)

    def make_objective(self, device: torch.device, dtype: torch.dtype) -> Objective:
        if dtype != torch.float64:
            raise ValueError("dtype must be torch.float64 for a rule: its limits are met to 1e-6")
        policy = Policy(list(self.case.river), self._unsteered, device=device)

        def values(points: Tensor) -> Tensor:
            weights = self.weights(points.flatten(0, 1))
            return self.mean_value(policy, weights).view(points.shape[:2])

        return Pure(values, traceable=False)

    def identity(self) -> str:
        return f"rule {self.case.fingerprint()}"

    def numbers_per_point(self) -> int:
        return (10 * len(self.case.river) + 20) * self.case.periods * len(self.case.scenarios)


def _usual_gain(plant: Plant, water: physics.Passage) -> float:
    """Of a period; with what its soft limits cost, since a river may yield no power at all."""
    data, power = plant.data, physics.generate(plant.data, water).power
    gain = physics.gain(data, physics.energy_of(data, power))
    cost = physics.period_cost(data, water, power)
    return float(gain.abs().mean() + cost.mean())


def _prices(price: Tensor | None) -> Prices | None:
    if price is None:
        return None
    return Prices(
        mean=price.mean(1).flatten().tolist(), deviation=float(price.std(correction=0)) or 1.0
    )


def _unsteered_rule(case: Case) -> Rule:
    names, prices = [plant.name for plant in case.river], _prices(case.river[0].data.price)
    plants = [
        PlantRule(
            name=name,
            downstream=None if below is None else names[below],
            storage_hm3=ends,
            mean_inflow=data.inflow.mean(1).flatten().tolist(),
            steering=None,
            prices=_prices(data.price) if case.has_own_prices else None,
        )
        for (name, below, _, data), ends in zip(case.river, storage_ranges(case), strict=True)
    ]
    return Rule(
        start=str(case.calendar.start),
        step=case.calendar.step,
        periods=case.periods,
        training=list(case.scenarios),
        mean_price=prices.mean if prices else None,
        price_deviation=prices.deviation if prices else 1.0,
        plants=plants,
    )
