"""The last stretch of a fit. The simulation is torch code, so autograd gives its slopes."""

from collections.abc import Callable

import torch
from torch import Tensor

from torchabc.hydro.operating.fitting import RuleFitting
from torchabc.hydro.planning.polishing import Polished

_FIRST_STEP = 0.03  # of each weight's range
EVALS_A_STEP = 50  # it makes a step for so many evaluations of the colony's budget


@torch.inference_mode(False)
@torch.enable_grad()
def refine(fitting: RuleFitting, x: Tensor, steps: int, on_step: Callable[[], None]) -> Polished:
    """By Adam, from the colony's point. It keeps the best point seen, so it is never worse."""
    objective, (low, high) = fitting.make_objective(torch.device("cpu"), x.dtype), fitting.bounds.T
    best = x = x.detach().cpu().clone()
    moved = torch.zeros_like(x, requires_grad=True)
    adam, course = torch.optim.Adam([moved], _FIRST_STEP, maximize=True), list[float]()
    for step in range(steps + 1):
        point = x + moved * (high - low)
        value = objective.score_points(point[None, None]).value
        if not course or value.item() > course[-1]:
            best = point.detach()
        course.append(max([*course[-1:], value.item()]))
        if step < steps:
            moved.grad = torch.autograd.grad(value, moved)[0].nan_to_num(0, 0, 0)
            adam.param_groups[0]["lr"] = _FIRST_STEP * (1 - step / steps)
            adam.step()
            moved.detach().clamp_((low - x) / (high - low), (high - x) / (high - low))
            on_step()
    return Polished(best, best, x.new_tensor(course))
