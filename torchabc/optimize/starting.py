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
    """The arguments, with what a checkpoint's search chose where the caller leaves the choice open.

    Under another budget or release, a search might choose otherwise.
    """
    if saved is None:
        return given
    stored = saved.header["settings"]
    algorithm = given.algorithm
    if algorithm is None:
        algorithm = stored_algorithm(saved)
    given = dataclasses.replace(given, algorithm=algorithm)
    if not isinstance(resolve(algorithm), Auto):
        return given
    if given.sources is None:
        given = dataclasses.replace(given, sources=stored["sources"])
    if given.parallel is None:
        given = dataclasses.replace(given, parallel=stored["parallel"])
    return given


def stored_algorithm(saved: TensorFile) -> str:
    """The text form of a checkpoint's algorithm. A user's own variant cannot be made from that."""
    algorithm = saved.header["settings"]["algorithm"]
    if not saved.header["built_in_algorithm"]:
        raise ValueError(f"the checkpoint needs algorithm=, for your own variant {algorithm}")
    return algorithm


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
