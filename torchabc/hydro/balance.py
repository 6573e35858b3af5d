"""Water balances that prove that no schedule can meet an outflow limit."""

from torch import Tensor

from torchabc.hydro.case import HM3_PER_M3S_DAY, Case

# Far more than all periods' tolerances together, in hm³.
_MARGIN = 1e-3


def proof_of_infeasibility(case: Case, scenario: int) -> str | None:
    """Compare each plant's limits with all the water above it, over every stretch of periods."""
    proofs = []
    catchments: list[tuple[Tensor, Tensor, Tensor]] = []
    for plant in case.river_for([scenario]):
        data = plant.data
        volume = HM3_PER_M3S_DAY * data.days
        supply = (data.inflow - data.loss) * volume
        least, most = (
            data.storage_curve.extended(data.from_start(levels)) for levels in data.level_range()
        )
        for upstream in plant.upstream:
            more_supply, more_least, more_most = catchments[upstream]
            supply, least, most = supply + more_supply, least + more_least, most + more_most
        catchments.append((supply, least, most))

        stretches = [
            (
                _worst_stretch(data.outflow_min * volume - supply, most, least),
                "its minimum outflow (outflow_min) needs {:,.6g} hm³ more than inflow and storage"
                " can supply",
            )
        ]
        if data.outflow_max is not None:
            stretches.append(
                (
                    _worst_stretch(supply - data.outflow_max * volume, -least, -most),
                    "{:,.6g} hm³ more arrive than its maximum outflow (outflow_max) and storage"
                    " can take",
                )
            )
        for (amount, first, last), fault in stretches:
            if amount > _MARGIN:
                stretch = f"from {case.calendar.name(first)} to {case.calendar.name(last)}"
                proofs.append(f"at {plant.name}, {stretch}, {fault.format(amount)}")
    return "; ".join(proofs) or None


def _worst_stretch(demand: Tensor, before: Tensor, after: Tensor) -> tuple[float, int, int]:
    """The periods a..b in which the demand most exceeds the store `before[a] - after[b + 1]`."""
    demand, before, after = demand.flatten(), before.flatten(), after.flatten()
    running = demand.cumsum(0)
    cheapest, first = (running - demand + before[:-1]).cummin(0)
    amount, last = (running + after[1:] - cheapest).max(0)
    return float(amount), int(first[last]), int(last)
