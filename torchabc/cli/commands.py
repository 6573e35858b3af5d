"""The commands and their options."""

import sys
from pathlib import Path
from typing import Annotated

import typer
from typer import Argument, Option

from torchabc import __version__
from torchabc.cli.console import (
    bad_input,
    conclude,
    present,
    present_check,
    printing,
    running,
    set_up_streams,
)

app = typer.Typer(
    add_completion=False,
    no_args_is_help=True,
    rich_markup_mode=None,
    pretty_exceptions_enable=False,
    context_settings={"help_option_names": ["-h", "--help"]},
)

_ALGORITHMS = (
    "Separated by commas: abc, gabc, mpgabc, qabc, mabc, abcvss, msabc, waggle. Parameters follow"
    " colons, as in msabc:switch=random."
)
_CASE = (
    "A TOML file, or a bundled case: three-gorges-2020, three-gorges-2020-free,"
    " three-gorges-2022-dry or made-up-week."
)
Algorithms = Annotated[str, Option(help=_ALGORITHMS)]
Runs = Annotated[int, Option(help="Independent runs of each algorithm.")]
Seed = Annotated[int, Option(help="The runs' seeds follow from it.")]
Sources = Annotated[int, Option(help="Food sources in a run.")]
Limit = Annotated[
    int | None, Option(help="Failures before a scout redraws a source.  [default: sources x D]")
]
Update = Annotated[str, Option(help="batched, or sequential for the textbook order (slow).")]
Device = Annotated[str, Option(help="auto, cpu, cuda or cuda:N.")]
Compile = Annotated[
    bool | None,
    Option("--compile/--no-compile", help="[default: where the job repays the wait]"),
]
Workers = Annotated[int | None, Option(help="Processes.  [default: as many as pay off]")]
Out = Annotated[
    Path | None,
    Option(help="The output folder; the same command resumes there.  [default: new, under runs/]"),
]


def _show_version(asked: bool) -> None:
    if asked:
        print(f"torchabc {__version__}")
        raise typer.Exit


@app.callback()
def _program(
    version: Annotated[
        bool, Option("--version", callback=_show_version, is_eager=True, help="Show the version.")
    ] = False,
) -> None:
    """Artificial bee colonies as batched PyTorch tensors."""


@app.command()
def plan(
    case: Annotated[str, Argument(help=_CASE)] = "three-gorges-2020",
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
        from torchabc.hydro.planning.front import short_search
        from torchabc.study.arguments import make_execution, make_job
        from torchabc.study.cascade import cascade_problem
        from torchabc.study.plan import run_plan
        from torchabc.study.planning import survey

        loaded = load_case(case)
        runs, max_evals = short_search(loaded, runs, max_evals)
        problem = cascade_problem(loaded, "corridor", {"max_evals": max_evals})
        job = make_job([problem], "msabc", runs, seed, device)
        cells, execution = survey(job), make_execution(out, workers, compile, progress=True)
    with running():
        verdict = run_plan(job, cells, execution)
    conclude(verdict)


@app.command()
def bench(
    suite: Annotated[
        str, Option(help="paper, or bbob for the 24 BBOB functions (needs the package ioh).")
    ] = "paper",
    functions: Annotated[
        str | None,
        Option(
            help="Separated by commas: sphere, schwefel222, schwefel221, quartic, rosenbrock,"
            " rastrigin, schwefel226, ackley; for bbob, f1 to f24.  [default: all]"
        ),
    ] = None,
    dim: Annotated[
        int | None, Option(help="D, the number of variables.  [default: 30; for bbob, 10]")
    ] = None,
    bounds: Annotated[
        tuple[float, float] | None, Option(metavar="LOW HIGH", help="Instead of the paper's.")
    ] = None,
    shift: Annotated[bool, Option("--shift", help="Move the optimum off the centre.")] = False,
    rotate: Annotated[bool, Option("--rotate", help="Rotate about the optimum.")] = False,
    errors: Annotated[
        bool,
        Option("--errors", help="Tables show the error from the optimum, with 0 below 1e-8."),
    ] = False,
    algorithms: Annotated[
        str | None,
        Option(help=f"{_ALGORITHMS}  [default: the paper's six; for bbob, msabc and waggle]"),
    ] = None,
    runs: Annotated[
        int | None, Option(help="Independent runs of each algorithm.  [default: 25; for bbob, 15]")
    ] = None,
    seed: Seed = 0,
    sources: Sources = 50,
    limit: Limit = None,
    update: Update = "batched",
    max_evals: Annotated[
        int | None, Option(help="For each run.  [default: 5000 x D; for bbob, 10000 x D]")
    ] = None,
    device: Device = "auto",
    compile: Compile = None,
    workers: Workers = None,
    out: Out = None,
) -> None:
    """Compare algorithms on the paper's test functions, or on the BBOB suite."""
    form = {"bounds": bounds, "shift": shift, "rotate": rotate}
    with bad_input():
        from torchabc.study.arguments import make_execution, make_job
        from torchabc.study.compare import make_problems, run_comparison
        from torchabc.study.planning import survey
        from torchabc.study.suites import choose_suite

        chosen = choose_suite(suite, functions, dim, **form)
        max_evals = chosen.max_evals if max_evals is None else max_evals
        options = {"sources": sources, "limit": limit, "max_evals": max_evals, "update": update}
        job = make_job(
            make_problems(chosen.problems, options),
            chosen.algorithms if algorithms is None else algorithms,
            chosen.runs if runs is None else runs,
            seed,
            device,
        )
        cells, execution = survey(job), make_execution(out, workers, compile, progress=True)
    with running():
        settings = {"command": "bench", "dim": chosen.dim, **form}
        comparison = run_comparison(job, cells, execution, settings, errors)
    if comparison and comparison.out:
        present(comparison.tables, [], comparison.out)


@app.command()
def hydro(
    case: Annotated[str, Argument(help=_CASE)] = "three-gorges-2020",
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
        from torchabc.hydro.reference import check_applicable
        from torchabc.study.arguments import make_execution, make_job
        from torchabc.study.cascade import advice_for, cascade_problem, run_cascade
        from torchabc.study.planning import survey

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


@app.command()
def check(case: Annotated[str, Argument(help=_CASE)]) -> None:
    """Show what is read from a case and its files, with all faults. It solves nothing."""
    with bad_input():
        from torchabc.hydro.reading.case_file import check_case
        from torchabc.reports.cascade.input_tables import input_tables

        checked = check_case(case)
    present_check(checked, input_tables(checked.inputs))


@app.command()
def simulate(
    case: Annotated[str, Argument(help=_CASE)],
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
        from torchabc.hydro.hindcast import read_recorded
        from torchabc.hydro.simulation import read_operations
        from torchabc.study.simulate import run_simulation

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


@app.command()
def init(folder: Annotated[Path, Argument(metavar="DIR", help="Where to write it.")]) -> None:
    """Write a commented case with its CSV files, to edit into your own."""
    from torchabc.cli.starter import write_starter

    with bad_input():
        advice = write_starter(folder)
    print(advice)


def main() -> None:
    set_up_streams()
    with printing():
        app(prog_name="torchabc")
