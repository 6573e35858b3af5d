"""Rounds of polishing that are kept in an output folder, so that a job resumes after them."""

from collections.abc import Callable
from pathlib import Path

from torchabc.files import write_atomically
from torchabc.hydro.planning.polishing import Polished
from torchabc.hydro.planning.rounds import Store
from torchabc.optimize.tensor_file import TensorFile
from torchabc.study.folder import read_finished
from torchabc.study.progress import Meter

_KIND = "polish"


def stored_in(folder: Path, meter: Meter) -> Store:
    def store(name: str, make: Callable[[], Polished]) -> Polished:
        path = folder / "state" / f"{name}.done"
        if path.exists():
            polished = Polished(**read_finished(path, _KIND).tensors)
            meter.advance(len(polished.course) - 1)
        else:
            polished = make()
            write_atomically(path, TensorFile({}, polished._asdict()).to_bytes(_KIND))
        return polished

    return store
