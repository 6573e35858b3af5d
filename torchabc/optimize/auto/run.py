"""One run of "auto", which is asked for points and told their answers."""

import dataclasses
import functools
import logging
from typing import Any

import numpy as np
import torch
from torch import Tensor

from torchabc.colony.options import SearchOptions
from torchabc.optimize.auto.answers import NOTHING, Answers
from torchabc.optimize.auto.box import Box
from torchabc.optimize.auto.colony import OwnColony, options_of_one
from torchabc.optimize.auto.descent import Start, descend
from torchabc.optimize.auto.ledger import COLONY, DESCENT, LINES, OPENING, Ledger
from torchabc.optimize.auto.lines import search_lines
from torchabc.optimize.auto.routine import Routine, Told
from torchabc.optimize.auto.turns import Turns
from torchabc.optimize.resuming import read_population

log = logging.getLogger("torchabc")


class Run:
    def __init__(self, options: SearchOptions, number: int) -> None:
        self._options, self.budget = options_of_one(options, number), options.max_evals
        self._box, self.ledger = Box(self._options.space), Ledger()
        self._turns, self._colony = (
            Turns(self._options, self.budget, self._box),
            OwnColony(self._options),
        )
        self._routine: Routine | None = None  # of a local method that has the turn
        self._wanted = self._turns.opening(self.ledger)

    def points(self) -> np.ndarray:
        """Those of its next step, within the budget."""
        return self._wanted[: self.budget - self.ledger.used]

    def tell(self, answers: Answers) -> None:
        ledger = self.ledger
        ledger.note(answers, self._box)
        if len(answers.x) < len(self._wanted):  # a larger budget asks for this step again
            return
        if ledger.turn == OPENING and len(self._box.smooth) and not answers.margins.shape[1]:
            ledger.lines = self._turns.lines(ledger)
            self._begin(LINES)
        elif ledger.turn == OPENING:
            self._pass_the_turn()
        elif ledger.turn == COLONY:
            self._tell_colony(answers)
        else:
            self._tell_routine(answers)

    def _tell_colony(self, answers: Answers) -> None:
        ledger, colony = self.ledger, self._colony
        if colony.is_dancing:
            ledger.best_of_dance = min(ledger.best_of_dance, answers.best())
        colony.tell(answers)
        if not colony.is_between_cycles:
            self._wanted = colony.ask()
            return
        if colony.dances > ledger.dances:
            ledger.end_dance(self._box)
        self._pass_the_turn()

    def _tell_routine(self, answers: Answers) -> None:
        ledger, wish = self.ledger, None
        if min(answers.keys()) < ledger.best_of_descent.key:
            ledger.best_of_descent = answers.best()
        if self._routine is not None:
            self._routine.tell(answers)
            wish = self._routine.wish()
        if isinstance(wish, np.ndarray):
            self._wanted = wish
        elif wish is None:  # it could not be restored
            best = ledger.best_of_descent if ledger.best_of_descent.x else ledger.best
            self._descend(Start([best.x], ledger.best.key, self._box.seems_wide(np.array(best.x))))
        else:
            if ledger.turn == DESCENT:
                ledger.end_descent(wish, self._box)
            self._pass_the_turn()

    def _pass_the_turn(self) -> None:
        ledger, turns = self.ledger, self._turns
        if len(self._box.smooth) and not ledger.is_noisy:
            if not ledger.descents:
                return self._descend(turns.first_descent(ledger))
            if start := turns.polish(ledger):
                return self._descend(start, polishing=True)
            if start := turns.fresh_descent(ledger):
                return self._descend(start)
        if ledger.turn != COLONY and self._colony.is_between_cycles:
            self._colony.catch_up(ledger.used, ledger.best)
        return self._begin(COLONY)

    def _descend(self, start: Start, polishing: bool = False) -> None:
        ledger = self.ledger
        ledger.start, ledger.polishing, ledger.descents = start, polishing, ledger.descents + 1
        ledger.best_before, ledger.best_of_descent = ledger.best, NOTHING
        self._begin(DESCENT)

    def _begin(self, turn: str) -> None:
        if turn != self.ledger.turn:
            self.ledger.turns.append((self.ledger.used, turn))
        self.ledger.turn = turn
        self._routine = self._new_routine()
        wish = self._colony.ask() if self._routine is None else self._routine.wish()
        assert isinstance(wish, np.ndarray)
        self._wanted = wish

    def _new_routine(self) -> Routine | None:
        ledger = self.ledger
        if ledger.turn == LINES and ledger.lines:
            return Routine(functools.partial(search_lines, self._box, ledger.lines))
        if ledger.turn == DESCENT and ledger.start:
            return Routine(functools.partial(descend, self._box, ledger.start))
        return None

    def stored(self) -> tuple[dict[str, Any], dict[str, Tensor]]:
        told, state = self._routine.told if self._routine else [], self._colony.state
        steps = [(checksum, len(numbers)) for checksum, numbers in told]
        header = {"ledger": dataclasses.asdict(self.ledger), "told": steps, "evals": state.evals}
        arrays = {
            "wanted": self._wanted,
            "told": np.concatenate([t.numbers for t in told] or [np.empty(0)]),
        }
        tensors = {name: torch.from_numpy(array) for name, array in arrays.items()}
        return header, tensors | (state.population.named() if state.population else {})

    def take_up(self, header: dict[str, Any], tensors: dict[str, Tensor]) -> None:
        from pydantic import TypeAdapter  # only here: a search itself needs just torch and SciPy

        self.ledger, colony = TypeAdapter(Ledger).validate_python(header["ledger"]), self._colony
        if evals := header["evals"]:
            colony.state.population = read_population(colony.engine, tensors, evals)
            colony.state.evals = evals
        self._wanted, self._routine = tensors["wanted"].numpy(), self._new_routine()
        if self.ledger.turn == COLONY:
            colony.ask()
        if self._routine is None:
            return
        parts = np.split(
            tensors["told"].numpy(), np.cumsum([n for _, n in header["told"]], dtype=int)
        )
        self._routine.told = [
            Told(step[0], part) for step, part in zip(header["told"], parts, strict=False)
        ]
        if not np.array_equal(self._routine.wish(), self._wanted):  # type: ignore[arg-type]
            self._routine = None
            log.warning(
                "This SciPy or NumPy takes other steps than the one that saved the checkpoint, so a"
                " descent starts again from its best point. The result may differ from that of an"
                " unbroken search."
            )
