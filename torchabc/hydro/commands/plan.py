"""`torchabc plan`."""

from typing import Any

from torchabc.hydro.commands.outputs import Verdict, curve_warnings, write_findings
from torchabc.hydro.model.balance import proof_of_infeasibility
from torchabc.hydro.model.limits import Conflict
from torchabc.hydro.pages.plan_page import terminal_blocks, write_plan_page
from torchabc.hydro.pages.plan_words import assumptions, limit_costs
from torchabc.hydro.planning.job import plan_river
from torchabc.hydro.reading.case_file import load_case
from torchabc.hydro.search.solving import Plan
from torchabc.study.execution import FolderRunner


def run_plan(name: str, runs: int | None, max_evals: int | None, runner: FolderRunner) -> Verdict:
    case = load_case(name)
    plan = plan_river(runner, case, runs, max_evals, {})
    labelled = [("plan", schedule) for schedule in plan.schedules.values()]
    warnings = curve_warnings(labelled)
    summary = write_findings(runner, labelled, warnings, **_findings(plan), notes=assumptions(case))
    write_plan_page(runner.folder, plan, summary)
    return Verdict(
        runner.folder, not summary["infeasible"], terminal_blocks(plan, summary), warnings
    )


def _findings(plan: Plan) -> dict[str, Any]:
    objective, stages, costs, infeasible = {}, {}, {}, {}
    _, values, violations = plan.result.history
    first = list(zip(violations[:, 0].tolist(), (-values[:, 0]).tolist(), strict=True))
    runs = len(first) // len(plan.schedules)
    for number, (name, schedule) in enumerate(plan.schedules.items()):
        ranks = {"random": min(first[number * runs : (number + 1) * runs])}
        ranks |= {"colony": plan.unpolished[name].rank, "polished": schedule.rank}
        stages[name] = {k: {"objective": -cost, "violation": v} for k, (v, cost) in ranks.items()}
        objective[name] = schedule.objective
        costs[name] = [cost._asdict() for cost in limit_costs(plan, schedule)]
        if not schedule.feasible:
            proof = proof_of_infeasibility(schedule.case, number)
            conflicts = list(map(_described, plan.conflicts.get(name, [])))
            infeasible[name] = {"proof": proof, "conflicts": conflicts}
    return {
        "objective": objective,
        "stages": stages,
        "limit_costs": costs,
        "infeasible": infeasible,
    }


def _described(conflict: Conflict) -> dict[str, Any]:
    easings = {"alone": conflict.alone, "together": conflict.together}
    return conflict._asdict() | {name: each and each._asdict() for name, each in easings.items()}
