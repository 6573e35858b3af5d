"""The program, and the command that compares algorithms on functions."""

from functools import partial
from typing import Annotated

import typer
from typer import Option

from torchabc import __version__
from torchabc.cli import river_commands
from torchabc.cli.console import bad_input, carry_out, present, printing, set_up_streams
from torchabc.cli.options import (
    ALGORITHMS,
    Compile,
    Device,
    Limit,
    Out,
    Seed,
    Sources,
    Update,
    Workers,
)

app = typer.Typer(
    add_completion=False,
    no_args_is_help=True,
    rich_markup_mode=None,
    pretty_exceptions_enable=False,
    context_settings={"help_option_names": ["-h", "--help"]},
)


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
        Option(help=f"{ALGORITHMS}  [default: the paper's six; for bbob, msabc and waggle]"),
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
        from torchabc.study.compare import make_problems, run_comparison
        from torchabc.study.suites import choose_suite

        chosen = choose_suite(suite, functions, dim, **form)
        max_evals = chosen.max_evals if max_evals is None else max_evals
        options = {"sources": sources, "limit": limit, "max_evals": max_evals, "update": update}
        problems, runs = (
            make_problems(chosen.problems, options),
            chosen.runs if runs is None else runs,
        )
    settings = {"command": "bench", "dim": chosen.dim, **form}
    comparison = carry_out(
        partial(run_comparison, problems, runs, settings, errors, True),
        algorithms=chosen.algorithms if algorithms is None else algorithms,
        seed=seed,
        device=device,
        compile=compile,
        workers=workers,
        out=out,
    )
    if comparison and comparison.out:
        present(comparison.tables, [], comparison.out)


for _command in (
    river_commands.init,
    river_commands.check,
    river_commands.simulate,
    river_commands.plan,
    river_commands.operate,
    river_commands.release,
    river_commands.hydro,
):
    app.command()(_command)


def main() -> None:
    set_up_streams()
    with printing():
        app(prog_name="torchabc")
