"""The commands that fit an operating rule, and use it."""

import re
from collections.abc import Sequence
from functools import partial
from pathlib import Path
from typing import Annotated

import typer
from typer import Argument, Option

from torchabc.cli.console import INFEASIBLE, bad_input, carry_out, conclude, show
from torchabc.cli.options import CASE, Device, Out, Seed

_PAIRS = "As NAME=NUMBER, separated by commas."


def operate(
    case: Annotated[str, Argument(help=CASE)],
    hold_out: Annotated[
        str | None,
        Option(
            help="The scenarios to judge on: 1991..2019, or NAME,NAME.  [default: the last third]"
        ),
    ] = None,
    rule: Annotated[Path | None, Option(help="Apply this rule.json, and fit nothing.")] = None,
    kind: Annotated[
        str, Option(help="simple, or rich to add a network that corrects it.")
    ] = "simple",
    baselines: Annotated[
        bool, Option("--baselines/--no-baselines", help="Also run replanning and foresight.")
    ] = True,
    runs: Annotated[int, Option(help="Independent fits, of which the best is taken.")] = 2,
    seed: Seed = 0,
    max_evals: Annotated[
        int | None, Option(help="For each run.  [default: 20000, fewer for a large case]")
    ] = None,
    device: Device = "auto",
    workers: Annotated[
        int | None, Option(help="Cores to use.  [default: all that pay off]")
    ] = None,
    out: Out = None,
) -> None:
    """Fit a rule for operating a river on past years, and judge it on others."""
    with bad_input():
        from torchabc.hydro.commands.operate import run_operate

    job = partial(run_operate, case, hold_out, rule, kind, baselines, runs, max_evals)
    conclude(carry_out(job, seed=seed, device=device, compile=False, workers=workers, out=out))


def release(
    case: Annotated[str, Argument(help=CASE)],
    rule: Annotated[Path, Argument(help="A rule.json, or the folder that holds it.")],
    levels: Annotated[list[str], Option(help=f"Today's, in m. {_PAIRS}")],
    inflows: Annotated[
        list[str] | None,
        Option(help=f"The local ones for the rest of the period, in m3/s. {_PAIRS}"),
    ] = None,
    date: Annotated[str | None, Option(help="Such as 2027-03-15.  [default: now]")] = None,
    price: Annotated[float | None, Option(help="This period's, if the case has prices.")] = None,
    outflows: Annotated[
        list[str] | None, Option(help=f"The latest, where there is a ramp or travel time. {_PAIRS}")
    ] = None,
) -> None:
    """Say what to release from today, by a rule from operate."""
    with bad_input():
        from datetime import datetime

        from torchabc import hydro
        from torchabc.hydro.pages.operation_page import release_blocks

        given = {"levels": levels, "inflows": inflows or [], "outflows": outflows or []}
        today, arriving, leaving = (_numbers(*pair) for pair in given.items())
        when = datetime.now().astimezone() if date is None else date
        schedule = hydro.release(case, rule, when, today, arriving, price=price, outflows=leaving)
    show(release_blocks(schedule), schedule.warnings)
    raise typer.Exit(0 if schedule.feasible else INFEASIBLE)


def _numbers(option: str, texts: Sequence[str]) -> dict[str, float]:
    found = {}
    for text in texts:
        for pair in text.split(",") if text.count("=") > 1 else [text]:
            name, _, number = (part.strip() for part in pair.rpartition("="))
            if not name or name in found or not re.fullmatch(r"[-+]?\d*\.?\d+(e[-+]?\d+)?", number):
                raise ValueError(
                    f"--{option}: expected NAME=NUMBER once for each plant, with a decimal point"
                    f" and no thousands separator, not {pair.strip()!r}"
                )
            found[name] = float(number)
    return found
