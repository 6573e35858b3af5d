"""`torchabc init`."""

import os
from pathlib import Path

from torchabc.checks import check_path
from torchabc.cli.console import quoted
from torchabc.files import write_atomically

_FILES = Path(__file__).with_name("starter_case")


def write_starter(folder: Path) -> str:
    check_path("DIR", folder, folder=True)
    files = sorted(file for file in _FILES.iterdir() if file.suffix in (".toml", ".csv"))
    for file in files:
        if os.path.lexists(folder / file.name):
            raise ValueError(f"{folder / file.name} exists already; nothing was written")
    folder.mkdir(parents=True, exist_ok=True)
    try:
        for file in files:
            write_atomically(folder / file.name, file.read_bytes())
    except OSError:  # half a case would make the next try refuse
        for file in files:
            (folder / file.name).unlink(missing_ok=True)
        raise
    case = quoted(folder / "case.toml")
    return (
        f"Wrote {', '.join(file.name for file in files)} to {folder}.\n"
        f"See what is read from them: torchabc check {case}\n"
        f"Plan it with: torchabc plan {case}"
    )
