import csv
import json
from pathlib import Path

import torch
from tensorboard.backend.event_processing.event_accumulator import EventAccumulator
from typer.testing import CliRunner

from torchabc.cli.commands import app
from torchabc.colony.bees import Bees
from torchabc.colony.hive import new_hive
from torchabc.colony.ranking import Scores
from torchabc.hydro import load_case
from torchabc.hydro.reading.case_file import BUNDLED

DATA = Path(__file__).parent / "data"
EXAMPLES = Path(__file__).parent.parent / "examples"
TWO_BRANCHES = EXAMPLES / "two-branches.toml"
INFEASIBLE = DATA / "three-gorges-2022-infeasible.toml"
GORGES = (BUNDLED / "three-gorges-2020.toml").read_text()
BOX = [(-5.0, 5.0)] * 3


def doubles(values):
    return torch.tensor(values, dtype=torch.float64)


def sphere(x):
    return (x * x).sum(-1)


class Spy:
    """A function that keeps all that it saw and said."""

    def __init__(self, function=sphere):
        self.function, self.calls, self.answers = function, [], []

    def __call__(self, x):
        self.calls.append(x.clone())
        self.answers.append(self.function(x))
        return self.answers[-1]

    @property
    def points(self):
        return torch.cat(self.calls, dim=1)

    @property
    def values(self):
        return torch.cat(self.answers, dim=1)


def assert_same(result, other, rows=slice(None)):
    """`result` is these rows of `other`, to the bit."""
    for name in ("x", "fun", "violation", "nfev"):
        assert torch.equal(getattr(result, name).cpu(), getattr(other, name)[rows].cpu()), name
    assert torch.equal(result.history.fun.cpu(), other.history.fun[rows].cpu())


def drive_colony(colony, function, constraints=None, steps=10**9):
    while not colony.done and (steps := steps - 1) >= 0:
        x = colony.ask()
        colony.tell(function(x), constraints and constraints(x))
    return colony


def bees_at(source, x, values, draws, **state):
    """Bees of one run, all on coordinate 0. `draws` are numbers, or tensors [1, bees]."""
    hive = new_hive(doubles([x]).view(1, len(x), -1), Scores(doubles([values])))
    hive = hive._replace(**{name: torch.tensor([value]) for name, value in state.items()})
    source = torch.tensor([source])
    draws = (torch.as_tensor(draw, dtype=torch.float64).expand(source.shape) for draw in draws)
    return Bees(hive, source, torch.zeros_like(source), draws)


def command(*arguments):
    """Runs the command line in this process."""
    return CliRunner().invoke(app, list(map(str, arguments)), catch_exceptions=False)


def read_csv(path):
    with Path(path).open(encoding="utf-8", newline="") as file:
        return list(csv.DictReader(file))


def read_summary(folder):
    def refuse(constant):
        raise AssertionError(f"{constant} is not JSON")

    return json.loads(Path(folder, "summary.json").read_bytes(), parse_constant=refuse)


def read_scalars(folder):
    """Each tag's (step, value) pairs, as TensorBoard's own reader finds them."""
    events = EventAccumulator(str(folder), size_guidance={"scalars": 0})
    events.Reload()
    return {
        tag: [(e.step, e.value) for e in events.Scalars(tag)] for tag in events.Tags()["scalars"]
    }


def with_line(line, text=GORGES):
    """The case with this line in place of the first that sets its key, or in the first plant."""
    key, lines = line.partition(" =")[0], text.splitlines()
    places = [place for place, old in enumerate(lines) if old.startswith(f"{key} =")]
    if places:
        lines[places[0]] = line
    else:
        lines.insert(lines.index("[[plant]]") + (key not in ("price", "days")), line)
    return "\n".join(lines)


def case_from(text):
    Path("case.toml").write_text(text, encoding="utf-8")
    return load_case("case.toml")
