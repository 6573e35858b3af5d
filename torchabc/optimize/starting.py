"""The search that some options ask for, anew or as a checkpoint has left it."""

import dataclasses

from torchabc.colony.evaluator import Evaluator
from torchabc.colony.options import SearchOptions
from torchabc.optimize.arguments import Arguments
from torchabc.optimize.auto.search import AutoSearch
from torchabc.optimize.resuming import continued
from torchabc.optimize.search import ColonySearch, Search
from torchabc.optimize.tensor_file import TensorFile
from torchabc.variants import resolve
from torchabc.variants.auto import Auto


def with_stored_choices(given: Arguments, saved: TensorFile | None) -> Arguments:
    """With another budget or release, "auto" might choose other sizes."""
    if saved is None or given.sources is not None or not isinstance(resolve(given.algorithm), Auto):
        return given
    return dataclasses.replace(given, sources=saved.header["settings"]["sources"])


def new_search(
    options: SearchOptions,
    evaluator: Evaluator,
    saved: TensorFile | None = None,
    with_activity: bool = False,
    may_trace: bool = True,
) -> Search:
    """Ready to be restored from what was `saved`."""
    if isinstance(options.variant, Auto):
        return AutoSearch(options, evaluator)
    options = options if saved is None else continued(options, saved)
    return ColonySearch(options, evaluator, with_activity, may_trace)
