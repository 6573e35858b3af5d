"""The commands that read, plan or study a river."""

from functools import partial
from pathlib import Path
from typing import Annotated

from typer import Argument, Option

from torchabc.cli.console import bad_input, carry_out, conclude, present_check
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
        from torchabc.hydro.commands.plan import run_plan

    job = partial(run_plan, case, runs, max_evals)
    conclude(carry_out(job, seed=seed, device=device, compile=compile, workers=workers, out=out))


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
        from torchabc.hydro.commands.compare import run_hydro

    options = {"sources": sources, "limit": limit, "max_evals": max_evals, "update": update}
    how = {"seed": seed, "device": device, "compile": compile, "workers": workers, "out": out}
    job = partial(run_hydro, case, formulation, reference, runs, options)
    conclude(carry_out(job, algorithms=algorithms, **how))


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
        from torchabc.hydro.commands.simulate import run_simulate

    records = recorded_levels, recorded_energy
    conclude(carry_out(partial(run_simulate, case, levels, outflows, records), out=out))


def init(folder: Annotated[Path, Argument(metavar="DIR", help="Where to write it.")]) -> None:
    """Write a commented case with its CSV files, to edit into your own."""
    from torchabc.cli.starter import write_starter

    with bad_input():
        advice = write_starter(folder)
    print(advice)
