"""One run of "auto", which is asked for points and told their answers.

A *step* holds the points that its tasks want. If there is no task, it holds the colony's. With
`parallel`, several tasks may be under way, and the colony's points fill the step up.
"""

import dataclasses

import numpy as np

from torchabc.colony.options import SearchOptions
from torchabc.optimize.auto.answers import Answers
from torchabc.optimize.auto.box import Box
from torchabc.optimize.auto.colony import OwnColony, options_of_one
from torchabc.optimize.auto.ledger import COLONY, Ledger
from torchabc.optimize.auto.noise import mean_of
from torchabc.optimize.auto.pending import Pending
from torchabc.optimize.auto.tasks import DESCENT, DESCENTS, LOST, MEASURING, RunningTask, Task
from torchabc.optimize.auto.turns import Turns


class Run:
    """Its course depends on its answers alone, and not on the parts in which they arrive."""

    def __init__(self, options: SearchOptions, number: int, measures_noise: bool) -> None:
        self.budget = options.max_evals
        self.colony = OwnColony(options_of_one(options, number))
        self.box = Box(self.colony.options.space)
        self.ledger = Ledger()
        self._parallel = options.parallel
        self._turns = Turns(
            self.colony.options, self.budget, self.box, options.patience, measures_noise
        )
        self.tasks = [RunningTask(self._turns.opening(self.ledger), self.box)]
        self.gather_step()

    @property
    def used(self) -> int:
        """Its evaluations so far."""
        return self.ledger.used + self.step.answered

    def points(self) -> np.ndarray:
        """The points of its step that have no answer yet, as far as the budget goes."""
        return self.step.open_points()[: self.budget - self.used]

    def tell(self, answers: Answers) -> None:
        """Take the answers to the first of its `points`."""
        self.step.add(answers)
        if self.step.is_complete:
            self._finish_step(self.step.answers())
            self._begin_tasks()
            self.gather_step()

    def ledger_now(self) -> Ledger:
        """The ledger with the answers of an unfinished step too, for a result."""
        if not self.step.answered:
            return self.ledger
        ledger = dataclasses.replace(self.ledger, gains=list(self.ledger.gains))
        ledger.note(self.step.answers(), self.box, by_colony=not self.tasks)
        return ledger

    def has_converged(self) -> bool:
        """Whether nothing is left that it should try before it stops by itself."""
        return self._turns.may_stop(self.ledger, self._under_way())

    def is_measuring(self) -> bool:
        return any(each.task.kind == MEASURING for each in self.tasks)

    def gather_step(self) -> None:
        """Put the next step together from the points of the tasks and of the colony."""
        parts = [each.wanted for each in self.tasks]
        room = self._room_for_colony(sum(len(part) for part in parts))
        if room:
            parts.append(self.colony.points(self.ledger.used, self.ledger.best)[:room])
        self.step = Pending(parts[0] if len(parts) == 1 else np.concatenate(parts))

    def _room_for_colony(self, taken: int) -> int:
        """How many points the colony may add to a step in which the tasks have `taken` some."""
        if self.is_measuring():
            return 0
        if self.tasks:
            return -taken % self._parallel
        return self._turns.evaluations_until_measuring(self.ledger)

    def _finish_step(self, answers: Answers) -> None:
        """Give each task its answers, and the colony the rest."""
        start = 0
        for running in list(self.tasks):
            end = start + len(running.wanted)
            self._tell_task(running, answers.rows(start, end))
            start = end
        if start < len(answers.x):
            self._tell_colony(answers.rows(start, len(answers.x)))
        if self.ledger.is_noisy:
            self.tasks = [each for each in self.tasks if each.task.kind not in DESCENTS]

    def _tell_task(self, running: RunningTask, answers: Answers) -> None:
        task = running.task
        self.ledger.note(answers, self.box, by_colony=False)
        ending = running.tell(answers)
        if ending is None:
            return
        self.tasks.remove(running)
        if ending == LOST:
            self._replace_lost(task)
        elif task.kind == MEASURING:
            self.ledger.end_measuring(mean_of(answers))
        elif task.kind in DESCENTS:
            self.ledger.end_descent(task, ending, self.box)
        elif following := self._turns.after_opening(self.ledger, task, answers):
            self._begin(following)

    def _replace_lost(self, task: Task) -> None:
        if task.kind in DESCENTS:
            self._begin(self._turns.resumed_descent(self.ledger, task))

    def _tell_colony(self, answers: Answers) -> None:
        ledger = self.ledger
        ledger.note(answers, self.box, by_colony=True)
        if self.colony.is_dancing:
            ledger.best_of_dance = min(ledger.best_of_dance, answers.best())
        self.colony.tell(answers)
        if self.colony.is_between_cycles and self.colony.dances > ledger.dances:
            ledger.end_dance(self.box)

    def _begin_tasks(self) -> None:
        """Begin the tasks that are due. Without `parallel`, the colony first ends its cycle."""
        if self._parallel > 1 or self.ledger.is_noisy or not self.colony.is_within_a_cycle:
            while task := self._turns.next_task(self.ledger, self._under_way()):
                self._begin(task)
        turn = self.tasks[0].task.kind if self.tasks else COLONY
        self.ledger.note_turn(DESCENT if turn in DESCENTS else turn)

    def _begin(self, task: Task) -> None:
        self.ledger.note_beginning(task)
        self.tasks.append(RunningTask(task, self.box))

    def _under_way(self) -> list[str]:
        """The kinds of its tasks."""
        return [each.task.kind for each in self.tasks]
