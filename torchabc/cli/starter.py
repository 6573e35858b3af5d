"""`torchabc init`."""

import shlex
from pathlib import Path

from torchabc.checks import check_path

_FILES = Path(__file__).with_name("starter_case")


def write_starter(folder: Path) -> str:
    check_path("DIR", folder, folder=True)
    files = sorted(file for file in _FILES.iterdir() if file.suffix in (".toml", ".csv"))
    for file in files:
        if (folder / file.name).exists():
            raise ValueError(f"{folder / file.name} exists already; nothing was written")
    folder.mkdir(parents=True, exist_ok=True)
    for file in files:
        (folder / file.name).write_bytes(file.read_bytes())
    return (
        f"Wrote {', '.join(file.name for file in files)} to {folder}.\n"
        f"Run it with: torchabc hydro {shlex.quote(str(folder / 'case.toml'))} --reference"
    )
