"""Points that wait for their answers, which may arrive in several parts."""

import numpy as np

from torchabc.optimize.auto.answers import Answers, from_table, joined


class Pending:
    """The answers arrive in the order of the points."""

    def __init__(self, points: np.ndarray) -> None:
        self.points = points
        self.answered = 0
        self._parts: list[Answers] = []

    @property
    def is_complete(self) -> bool:
        return self.answered == len(self.points)

    def open_points(self) -> np.ndarray:
        """The points that have no answer yet."""
        return self.points[self.answered :]

    def add(self, answers: Answers) -> None:
        """Take the answers to the first open points."""
        self._parts.append(answers)
        self.answered += len(answers.x)

    def answers(self) -> Answers:
        """All answers so far, of which there must be some."""
        return joined(self._parts)

    def table(self) -> np.ndarray:
        """The answers so far without their points, for a checkpoint."""
        if not self.answered:
            return np.empty(0)
        return self.answers().table()

    def restore(self, table: np.ndarray) -> None:
        """Take the answers that `table` once gave."""
        if len(table) > len(self.points):
            raise ValueError("count of answers")
        if len(table):
            self.add(from_table(self.points[: len(table)], table))
