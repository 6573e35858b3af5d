"""Running the commands, and reading what they write."""

import csv
import json
from pathlib import Path

from tensorboard.backend.event_processing.event_accumulator import EventAccumulator
from typer.testing import CliRunner

from torchabc.cli.commands import app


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


def read_text(folder, title):
    """What TensorBoard's Text tab shows under this title."""
    events = EventAccumulator(str(folder))
    events.Reload()
    return events.Tensors(title)[-1].tensor_proto.string_val[0].decode()
