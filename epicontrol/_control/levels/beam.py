"""A beam search over the stages: dynamic programming forward in time, with one partial run kept in each cell of states.

Ranking partial runs by their cost so far would keep only those that have done nothing yet. Cells make them compete only
with others that face much the same future. The cells are fine near a reference run and coarse far from it.
"""

from typing import NamedTuple

import numpy as np

from epicontrol._control.levels.ladders import Ladder
from epicontrol._control.levels.runs import Runs
from epicontrol._model.pointwise import Array, used_by

_FOCUS = 0.3  # of the runs' typical distance from the reference: beyond this, cells grow with the distance
_NO_SPREAD = 1e-4  # of a quantity's size: runs that differ by less are alike in it
_FINEST, _COARSEST, _HALVINGS = 1e-3, 30.0, 7  # of the search for the size of cell that fills the beam
_TIED = 1e-9  # of the cost: a smaller difference is rounding, which must not decide
_FALL = 1e-7  # relative: a smaller fall is the error of integration
_TINY = 1e-300


class Limits(NamedTuple):
    harmless: float  # a violation that counts as none
    violation: float  # more of either of these rules a run out
    objective: float


class Beam:
    """`probes[stage, run, entry]` are varied runs. They show which outcomes only ever rise, as spending does."""

    def __init__(self, runs: Runs, probes: Array, cost_size: float) -> None:
        self._runs, self._cost_size, model = runs, cost_size, runs.model
        outcomes = np.array([np.column_stack(runs.outcomes(runs.totals(rows))) for rows in probes])
        sizes = np.append(cost_size, np.ones(len(model.overall.names)))
        self._is_rising = ~(np.diff(outcomes, axis=0) < -_FALL * sizes).any(axis=(0, 1))
        # A total that the cost merely adds has no bearing on the future.
        self._remembered = used_by(model.overall.excess, model.totals)
        self._remembered |= used_by(model.objectives, model.totals, order=2 if model.objectives.numel() == 1 else 1)
        self._is_peak = np.arange(model.totals.numel()) >= model.totals.numel() - model.peaks.numel()
        self._remembered |= self._is_peak
        self._total_sizes = runs.scales.of_totals(runs.scales.best.totals)

    def sequences(self, base: Array, values: Array, free: list[Ladder], width: int, limits: Limits) -> Array:
        """Promising sequences that differ from `base` only in the `free` controls, best first.

        `values[stage, control]` give the reference run, and the other controls follow them.
        """
        runs, ladders = self._runs, self._runs.ladders
        reference, is_free = runs.trace(values[:, None])[:, 0], [ladder in free for ladder in ladders]
        rows, sequences = runs.first(), base[None]
        status = np.stack([ladder.first_status() for ladder in free], axis=1)
        for stage in ladders.stages:
            for ladder, period in ladders.beginning(stage):
                if ladder in free:
                    parents, own = ladder.branches(status[:, free.index(ladder)], period)
                    rows, sequences, status = rows[parents], sequences[parents], status[parents]
                    status[:, free.index(ladder)], sequences[:, ladder.slots.start + period] = own, own[:, 0]
            rows = runs.advance(rows, stage, np.where(is_free, ladders.values(sequences, stage), values[stage]))
            kept = self._ranked(rows, reference[[stage, -1]], limits)
            if len(kept) > width and stage < ladders.stages[-1]:
                kept = kept[_one_per_cell(self._positions(rows[kept], reference[stage]), status[kept], width)]
            rows, sequences, status = rows[kept], sequences[kept], status[kept]
        scores = runs.scores(rows)
        return sequences[np.lexsort((scores.objective, scores.violation.clip(limits.harmless)))]

    def _ranked(self, rows: Array, reference: Array, limits: Limits) -> Array:
        """The places of the runs that may still win, best first. `reference` is that run now and at its end."""
        runs, totals = self._runs, self._runs.totals(rows)
        objective, overall = runs.outcomes(totals)
        violation = np.maximum(runs.path_violation(rows), overall[:, self._is_rising[1:]].max(axis=1, initial=0))
        kept = np.flatnonzero(
            np.isfinite(violation)
            & (violation <= limits.violation)
            & ~(self._is_rising[0] & (objective > limits.objective))
        )
        to_come = np.nan_to_num(np.diff(runs.totals(reference), axis=0)) * ~self._is_peak
        foreseen = runs.outcomes(totals[kept] + to_come)[0]
        return kept[np.lexsort((np.round(foreseen / (_TIED * self._cost_size)), violation[kept].clip(limits.harmless)))]

    def _positions(self, rows: Array, reference: Array) -> Array:
        """What bears on the future, in coordinates in which the cells are cubes."""
        runs, rows = self._runs, np.vstack([reference, rows])
        states = rows[:, runs.states] / runs.scales.states
        states[:, runs.is_deep] = np.log(states[:, runs.is_deep].clip(_TINY))
        totals = runs.totals(rows) / self._total_sizes
        features = np.nan_to_num(np.hstack([states[:, runs.model.relevant], totals[:, self._remembered]]))
        distances = features[1:] - features[0]
        return np.arcsinh(distances / (_FOCUS * np.maximum(np.abs(distances).mean(axis=0), _NO_SPREAD)))


def _one_per_cell(positions: Array, status: Array, width: int) -> Array:
    """The first run in each cell, for the finest cells that leave at most `width`. Runs of unlike status share none."""
    status = status.reshape(len(status), -1)
    of_cell, of_status = np.split(
        np.random.default_rng(0).integers(2**62, size=positions.shape[1] + status.shape[1]), [positions.shape[1]]
    )
    keys = status @ of_status

    def cells(size: float) -> Array:
        return np.asarray(np.rint(positions / size).astype(np.int64) @ of_cell + keys)

    fine, coarse = _FINEST, _COARSEST
    for _ in range(_HALVINGS):
        size = np.sqrt(fine * coarse)
        fine, coarse = (size, coarse) if np.count_nonzero(np.diff(np.sort(cells(size)))) >= width else (fine, size)
    return np.sort(np.unique(cells(coarse), return_index=True)[1])[:width]
