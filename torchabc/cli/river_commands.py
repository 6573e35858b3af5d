"""The commands that read, plan or study a river."""

import sys
from pathlib import Path
from typing import Annotated

from typer import Argument, Option

from torchabc.cli.console import (
    bad_input,
    conclude,
    present_check,
    running,
)
from torchabc.cli.options import (
    CASE,
    Algorithms,
    Compile,
    Device,
    Limit,
    Out,
    Runs,
    Seed,
    Sources,
    Update,
    Workers,
)


def plan(
    case: Annotated[str, Argument(help=CASE)] = "three-gorges-2020",
    runs: Annotated[
        int | None, Option(help="Of the colony, for each scenario.  [default: 8, or 2 if large]")
    ] = None,
    seed: Seed = 0,
    max_evals: Annotated[
        int | None, Option(help="For each run.  [default: 5000, fewer for a large case]")
    ] = None,
    device: Device = "auto",
    compile: Compile = None,
    workers: Annotated[int | None, Option(help="Cores to use.  [default: all]")] = None,
    out: Out = None,
) -> None:
    """Give the best schedule for a cascade of hydropower plants, with its water values."""
    with bad_input():
        from torchabc.hydro import load_case
        from torchabc.hydro.commands.compare import cascade_problem
        from torchabc.hydro.commands.plan import run_plan
        from torchabc.hydro.planning.job import short_search
        from torchabc.study.arguments import make_execution, make_job
        from torchabc.study.batching import survey

        loaded = load_case(case)
        runs, max_evals = short_search(loaded, runs, max_evals)
        problem = cascade_problem(loaded, "corridor", {"max_evals": max_evals})
        job = make_job([problem], "msabc", runs, seed, device)
        cells, execution = survey(job), make_execution(out, workers, compile, progress=True)
    with running():
        verdict = run_plan(job, cells, execution)
    conclude(verdict)


def hydro(
    case: Annotated[str, Argument(help=CASE)] = "three-gorges-2020",
    formulation: Annotated[
        str, Option(help="corridor, or paper for levels with the paper's penalty.")
    ] = "corridor",
    reference: Annotated[
        bool, Option("--reference", help="Also solve by dynamic programming, and give the gaps.")
    ] = False,
    algorithms: Algorithms = "msabc",
    runs: Runs = 25,
    seed: Seed = 0,
    sources: Sources = 50,
    limit: Limit = None,
    update: Update = "batched",
    max_evals: Annotated[
        int | None, Option(help="For each run.  [default: 200000, more for a large case]")
    ] = None,
    device: Device = "auto",
    compile: Compile = None,
    workers: Workers = None,
    out: Out = None,
) -> None:
    """Compare algorithms on a cascade of hydropower plants. For a plan, use plan."""
    with bad_input():
        from torchabc.hydro import load_case
        from torchabc.hydro.commands.compare import advice_for, cascade_problem, run_cascade
        from torchabc.hydro.search.reference import check_applicable
        from torchabc.study.arguments import make_execution, make_job
        from torchabc.study.batching import survey

        options = {"sources": sources, "limit": limit, "max_evals": max_evals, "update": update}
        loaded = load_case(case)
        if reference:
            check_applicable(loaded)
        problem = cascade_problem(loaded, formulation, options)
        job = make_job([problem], algorithms, runs, seed, device)
        cells, execution = survey(job), make_execution(out, workers, compile, progress=True)
    if advice := advice_for(loaded):
        print(advice, file=sys.stderr)
    with running():
        verdict = run_cascade(job, cells, execution, reference)
    conclude(verdict)


def check(case: Annotated[str, Argument(help=CASE)]) -> None:
    """Show what is read from a case and its files, with all faults. It solves nothing."""
    with bad_input():
        from torchabc.hydro.pages.input_tables import input_tables
        from torchabc.hydro.reading.case_file import check_case

        checked = check_case(case)
    present_check(checked, input_tables(checked.inputs))


def simulate(
    case: Annotated[str, Argument(help=CASE)],
    levels: Annotated[
        Path | None,
        Argument(help="A schedule.csv, or a table of end levels with a column for each plant."),
    ] = None,
    outflows: Annotated[
        Path | None, Option(help="In place of the levels: a table of each plant's outflows.")
    ] = None,
    recorded_levels: Annotated[
        Path | None, Option(help="A table of end levels to compare the result with.")
    ] = None,
    recorded_energy: Annotated[
        Path | None, Option(help="A table of energy, or of mean power, to compare the result with.")
    ] = None,
    out: Annotated[
        Path | None, Option(help="The output folder.  [default: new, under runs/]")
    ] = None,
) -> None:
    """Give the energy and the broken limits of a schedule, and compare it with a record."""
    with bad_input():
        from torchabc.checks import check_path
        from torchabc.hydro import load_case
        from torchabc.hydro.commands.simulate import run_simulation
        from torchabc.hydro.hindcast import read_recorded
        from torchabc.hydro.simulation import read_operations

        given = levels or outflows
        if given is None or (levels and outflows):
            raise ValueError("give either LEVELS or --outflows")
        loaded = load_case(case)
        recorded = read_recorded(loaded, recorded_levels, recorded_energy)
        operations = read_operations(loaded, given, outflows is not None)
        if recorded and len(operations) > 1:
            raise ValueError(f"{given} holds {len(operations)} schedules; a record needs one")
        folder = None if out is None else check_path("out", out, folder=True)
    with running():
        verdict = run_simulation(loaded, operations, recorded, folder)
    conclude(verdict)


def init(folder: Annotated[Path, Argument(metavar="DIR", help="Where to write it.")]) -> None:
    """Write a commented case with its CSV files, to edit into your own."""
    from torchabc.cli.starter import write_starter

    with bad_input():
        advice = write_starter(folder)
    print(advice)
