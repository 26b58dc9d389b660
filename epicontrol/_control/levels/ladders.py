"""Which sequences of levels the controls allow.

A sequence is one row of integers: for each period of each control in turn, the place of its level among the levels.
"""

import math
from collections.abc import Iterator

import numpy as np

from epicontrol._deadline import checkpoint
from epicontrol._errors import ProblemError
from epicontrol._model.model import Model
from epicontrol._model.pointwise import Array
from epicontrol._model.schedule import merged, midpoints
from epicontrol._problem.evaluate import to_number
from epicontrol._problem.parser import Node

_SAME_TIME = 1e-9  # of the horizon: a stay that is short of `dwell` by less is long enough
_MOST_ENTRIES = 50_000_000  # in the table of all changes of one period: 5,000 periods of three levels
_FREE, _NO_LEVEL = -1, -2  # before the first period: nothing is in force, or a value that is none of the levels


class Ladder:
    """One control's levels and rules.

    A status is a row of three: the level in force, the first period in which it may change (0: any), and the changes
    so far. Leaving `off` at the control's `start`, and returning to it at its `stop`, are changes like any other. The
    level that is in force before the first period has lasted long enough.
    """

    def __init__(self, model: Model, place: int, first_slot: int) -> None:
        self.name, self.place = model.controls[place], place
        control, window = model.equations.controls[self.name], model.schedule.windows[place]
        horizon, gap = model.schedule.horizon, _SAME_TIME * model.schedule.horizon

        def value(node: Node | None, default: float) -> float:
            return default if node is None else to_number(node, model.equations.values)

        self.levels = np.array([value(level, 0) for level in control.levels])
        self.off = int(np.abs(self.levels - model.off[place]).argmin())
        end = min(window.stop, horizon)
        self.periods = max(math.ceil((end - gap - window.start) / window.hold), 0)
        self.edges = np.append(window.start + window.hold * np.arange(self.periods), end)
        self.slots = slice(first_slot, first_slot + self.periods)
        self._releases = np.searchsorted(self.edges, self.edges + value(control.dwell, 0) - gap)
        self._most_changes, self._closes = value(control.max_changes, math.inf), end < horizon - gap
        if control.initial is not None:
            self._before = int(np.append(np.flatnonzero(self.levels == value(control.initial, 0)), _NO_LEVEL)[0])
        else:
            self._before = self.off if window.start > 0 else _FREE

    def first_status(self, count: int = 1) -> Array:
        return np.tile([self._before, 0, 0], (count, 1))

    def after(self, status: Array, period: int, choices: Array) -> tuple[Array, Array]:
        """The statuses once these levels are chosen for a period, and whether each choice is allowed."""
        checkpoint()
        level, release, changes = status.T
        is_new = choices != level
        changes = changes + (is_new & (level != _FREE)) * math.isfinite(self._most_changes)
        must_return = self._closes & (choices != self.off)
        is_allowed = (~is_new | (release <= period)) & (changes + must_return <= self._most_changes)
        release = np.where(is_new, self._releases[period], release)
        is_allowed &= ~must_return | (release <= self.periods)
        return np.column_stack([choices, release * (release > period + 1), changes]), is_allowed

    def branches(self, status: Array, period: int) -> tuple[Array, Array]:
        """Every allowed choice from each status: the row that it comes from, and the new status."""
        rows, choices = np.divmod(np.arange(len(status) * len(self.levels)), len(self.levels))
        after, is_allowed = self.after(status[rows], period, choices)
        return rows[is_allowed], after[is_allowed]

    def allows(self, sequences: Array) -> Array:
        status, is_allowed = self.first_status(len(sequences)), np.ones(len(sequences), bool)
        for period, choices in enumerate(sequences[:, self.slots].T):
            status, is_kept = self.after(status, period, choices)
            is_allowed &= is_kept
        return is_allowed

    def counts(self) -> Array:
        """How many sequences are allowed over no period, the first, the first two, and so on."""
        status, ways, found = self.first_status(), np.ones(1), [1.0]
        for period in range(self.periods):
            rows, status = self.branches(status, period)
            status, back = np.unique(status, axis=0, return_inverse=True)
            ways = np.bincount(back.ravel(), ways[rows]).clip(max=2.0**53)
            found.append(ways.sum())
        return np.array(found)

    def rounded(self, targets: Array) -> Array:
        """Sum-up rounding of `targets[row, period]`: each level is the allowed one that best makes up the shortfall."""
        rows, count = np.arange(len(targets)), len(self.levels)
        status, owed, found = self.first_status(len(rows)), np.zeros(len(rows)), np.zeros(targets.shape, np.int8)
        for period, target in enumerate(targets.clip(self.levels[0], self.levels[-1]).T):
            after, is_allowed = self.after(status.repeat(count, axis=0), period, np.tile(np.arange(count), len(rows)))
            misses = np.where(is_allowed.reshape(-1, count), np.abs((owed + target)[:, None] - self.levels), np.inf)
            found[:, period] = choices = misses.argmin(axis=1)
            status, owed = after[rows * count + choices], owed + target - self.levels[choices]
        return found


class Ladders:
    """All the controls with levels. The run is cut into stages, over each of which none of them changes."""

    def __init__(self, model: Model) -> None:
        self._ladders, self.slots = list[Ladder](), 0
        for place, control in enumerate(model.equations.controls.values()):
            if control.levels:
                self._ladders.append(Ladder(model, place, self.slots))
                self.slots += self._ladders[-1].periods
        if self.slots * sum(ladder.periods * (len(ladder.levels) - 1) for ladder in self) > _MOST_ENTRIES:
            raise ProblemError(
                f"controls: {self.slots:,} periods with `levels` are too many to search; lengthen `hold`"
            )
        self.places = [ladder.place for ladder in self]
        self.edges = merged(np.concatenate([ladder.edges for ladder in self]), model.schedule.horizon)
        begun = np.array([np.searchsorted(ladder.edges, midpoints(self.edges)) for ladder in self]).T
        sizes = [ladder.periods for ladder in self]
        self._periods = np.where((begun > 0) & (begun <= sizes), begun - 1, -1)  # [stage, control]; -1 while it is off
        # For each stage, how many sequences differ up to its end. Floats, since they can be astronomical.
        with np.errstate(over="ignore"):
            counts = [ladder.counts()[own.clip(max=ladder.periods)] for ladder, own in zip(self, begun.T)]
            self.counts = np.prod(counts, axis=0)

    def __iter__(self) -> Iterator[Ladder]:
        return iter(self._ladders)

    @property
    def stages(self) -> range:
        return range(len(self._periods))

    def beginning(self, stage: int) -> list[tuple[Ladder, int]]:
        """The controls that begin a period with this stage, and that period."""
        is_new = self._periods[stage] != (self._periods[stage - 1] if stage else -1)
        return [(ladder, own) for ladder, own, new in zip(self, self._periods[stage], is_new) if new and own >= 0]

    def values(self, sequences: Array, stage: int, rows: Array | slice = slice(None)) -> Array:
        """[sequence, control] during a stage."""
        offs = np.zeros(len(sequences[rows, :0]), int)
        return np.column_stack(
            [
                ladder.levels[sequences[rows, ladder.slots.start + period] if period >= 0 else offs + ladder.off]
                for ladder, period in zip(self, self._periods[stage])
            ]
        )

    def by_stage(self, sequences: Array) -> Array:
        """[stage, sequence, control]."""
        return np.array([self.values(sequences, stage) for stage in self.stages])

    def allowed(self, sequences: Array) -> Array:
        """Those that keep the rules, each once."""
        kept = sequences[np.all([ladder.allows(sequences) for ladder in self], axis=0)]
        return kept[list({row.tobytes(): place for place, row in enumerate(kept)}.values())]

    def every_sequence(self) -> Array:
        found = np.zeros((1, self.slots), np.int8)
        for ladder in self:
            status = ladder.first_status(len(found))
            for period in range(ladder.periods):
                rows, status = ladder.branches(status, period)
                found = found[rows]
                found[:, ladder.slots.start + period] = status[:, 0]
        return found
