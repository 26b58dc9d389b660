"""The ranges of the decisions that are searched, as a box from 0 to 1."""

from collections.abc import Mapping

import numpy as np

from epicontrol._model.pointwise import Array
from epicontrol._problem.equations import Equations
from epicontrol._problem.evaluate import to_number


class Ranges:
    """Of those among `names` that have a choice."""

    def __init__(self, equations: Equations, names: list[str]) -> None:
        ends = {name: [to_number(end, equations.values) for end in equations.decisions[name][:2]] for name in names}
        self.names = [name for name, (low, high) in ends.items() if low < high]
        self._low, self._high = np.array([ends[name] for name in self.names]).reshape(-1, 2).T

    def __len__(self) -> int:
        return len(self.names)

    def values(self, point: Array) -> dict[str, float]:
        """Exactly a bound at either end."""
        return dict(zip(self.names, ((1 - point) * self._low + point * self._high).tolist()))

    def point(self, values: Mapping[str, float]) -> Array:
        return np.clip((np.array([values[name] for name in self.names]) - self._low) / (self._high - self._low), 0, 1)
