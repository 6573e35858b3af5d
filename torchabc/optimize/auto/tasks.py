"""The tasks that a run of "auto" carries out beside its colony: descents, above all."""

import functools
from dataclasses import dataclass

import numpy as np

from torchabc.optimize.auto.answers import NOTHING, Answers, Evaluate, Found
from torchabc.optimize.auto.box import Box
from torchabc.optimize.auto.descent import Start, descend
from torchabc.optimize.auto.lines import Lines, search_lines
from torchabc.optimize.auto.noise import Race, race_and_measure
from torchabc.optimize.auto.routine import Routine, Work

# The kinds of task. Checkpoints hold these words.
OPENING = "opening"  # the first points
LINES = "lines"  # the search along each variable
DESCENT = "descent"  # from a new start
POLISH = "polish"  # a descent from the best point
NEIGHBOUR = "neighbour"  # a descent from the best point with other whole numbers
MEASURING = "measuring"  # of a noisy function's best points
DESCENTS = (DESCENT, POLISH, NEIGHBOUR)

# How a task ends that a checkpoint could not restore.
LOST = "lost"


@dataclass
class Task:
    """What a task was given, and the best that it has found. A checkpoint holds these fields.

    Of `start`, `lines` and `race`, it has the one that its kind needs.
    """

    kind: str
    start: Start | None = None
    lines: Lines | None = None
    race: Race | None = None
    best_before: Found = NOTHING  # the run's best when the task began
    best: Found = NOTHING


class RunningTask:
    """A task that is under way, and waits for the answers to the points that it has `wanted`."""

    def __init__(self, task: Task, box: Box) -> None:
        self.task = task
        self.routine: Routine | None = Routine(_work_of(task, box))
        wish = self.routine.wish()
        assert isinstance(wish, np.ndarray)
        self.wanted = wish

    def tell(self, answers: Answers) -> str | None:
        """Go on with the answers to `wanted`. If the task has ended, this returns why."""
        if min(answers.keys()) < self.task.best.key:
            self.task.best = answers.best()
        if self.routine is None:
            return LOST
        self.routine.tell(answers)
        wish = self.routine.wish()
        if isinstance(wish, np.ndarray):
            self.wanted = wish
            return None
        return wish or LOST


def _work_of(task: Task, box: Box) -> Work:
    if task.kind == LINES and task.lines:
        return functools.partial(search_lines, box, task.lines)
    if task.kind == MEASURING and task.race:
        return functools.partial(race_and_measure, task.race)
    if task.kind == OPENING and task.start:
        return functools.partial(_evaluate_once, task.start)
    if task.kind in DESCENTS and task.start:
        return functools.partial(descend, box, task.start)
    raise ValueError(f"task {task.kind}")


def _evaluate_once(start: Start, evaluate: Evaluate) -> str:
    evaluate(np.array(start.points))
    return "evaluated"
