"""The search for the best sequence while any other controls follow given curves.

Few sequences are enumerated. Otherwise: round the relaxed optimum, search by beam, and improve by small changes.
"""

from functools import cached_property
from typing import NamedTuple

import numpy as np

from epicontrol._control.levels import neighbours
from epicontrol._control.levels.beam import Beam, Limits
from epicontrol._control.levels.ladders import Ladder
from epicontrol._control.levels.rounding import probes, roundings
from epicontrol._control.levels.runs import Runs, Scores
from epicontrol._control.settings import Settings
from epicontrol._model.pointwise import Array
from epicontrol._model.schedule import midpoints
from epicontrol._simulation.policy import Policy

# Work is counted in compiled operations, of which a core does about 5e8 in a second.
_ENUMERATION_WORK, _BEAM_WORK, _PAIRS_WORK, _MOST_WORK = 2e9, 4e8, 4e8, 1e10
_STAGE_WORK = 500  # of keeping one run's books for a stage
_MOST_ENUMERATED, _MOST_PAIRS = 300_000, 30_000  # for the sake of memory
_WIDTHS = 30, 3000  # of the beam
_MOST_BRANCHES = 27  # from one run; beyond that, the beam takes the controls in pairs or singly
_MOST_PASSES = 4
_GLANCE = 0.05  # of the work of a beam
_ROUGH_ERROR = 1e-4  # relative, of a rough run's limits and cost
_FINE, _FINEST = 1e-3, 1e-13  # the tolerance of the runs that confirm, as a share of the user's and at least
_FEASIBLE, _GAIN = 0.5, 1e-2  # of the tolerance: the violation that is let pass, and the least gain that counts
_CONFIRMED = 8  # runs at a time
_NO_BETTER = "no change of {}, nor shift of a switch by a period or two, is allowed, feasible and better"


class Found(NamedTuple):
    sequence: Array
    objective: float
    violation: float  # 0 if it is feasible
    rough: tuple[float, float]  # its violation and objective in a rough run


def enumerated(count: float) -> str:
    return (
        f"all {count:,.0f} sequences of levels were enumerated"
        if count > 1
        else "only one sequence of levels is allowed"
    )


class SequenceSearch:
    """`best` is the best so far, and `conditions` what is known of it. `effort` scales the work."""

    def __init__(self, runs: Runs, settings: Settings, effort: float = 1.0) -> None:
        self.runs, self._ladders, self._settings, self._effort = runs, runs.ladders, settings, effort
        self._rtol = max(_FINE * settings.tolerance, _FINEST)
        self._probes, self._rng = probes(self._ladders), np.random.default_rng(0)
        stages = len(self._ladders.stages)
        self._run_work = runs.choose_method(self._ladders.by_stage(self._probes)) + _STAGE_WORK * stages
        self.best = Found(self._probes[0], np.inf, np.inf, (np.inf, np.inf))
        self.conditions, self.is_exhaustive = "", False
        self.offer(self._probes)

    @property
    def cost_size(self) -> float:
        scales = self.runs.scales
        return scales.of_cost(np.nan_to_num(self.best.objective, posinf=0), scales.best.totals)

    @property
    def _are_few(self) -> bool:
        counts = self._ladders.counts
        return bool(
            counts[-1] <= _MOST_ENUMERATED and counts.mean() * self._run_work <= self._effort * _ENUMERATION_WORK
        )

    @cached_property
    def _beam(self) -> Beam:
        return Beam(self.runs, self.runs.trace(self._ladders.by_stage(self._probes)), self.cost_size)

    def glance(self) -> None:
        """A narrow beam, so that there is soon a fair sequence to show and to measure the others by."""
        if not self._are_few:
            self._beam_gains(_GLANCE)

    def search(self, relaxed: Policy | None) -> None:
        counts, first_work = self._ladders.counts, self.runs.work
        if self._are_few:
            self._settings.report(f"trying all {counts[-1]:,.0f} sequences of levels")
            self.offer(self._ladders.every_sequence())
            self.conditions, self.is_exhaustive = enumerated(counts[-1]), True
            return
        self._last_work = first_work + self._effort * _MOST_WORK
        if relaxed is not None:
            self.offer(roundings(self._ladders, relaxed))
            self._beam_from(relaxed)
        self._descend()
        for _ in range(_MOST_PASSES):
            if self.runs.work > self._last_work:
                return
            if self._beam_gains():
                self._descend()
            elif _branches(list(self._ladders)) <= _MOST_BRANCHES:  # another pass would be the same
                return

    def _beam_from(self, relaxed: Policy) -> None:
        """Controls keep their relaxed values until their turn, so that the first takes only its share."""
        ladders, sequences = self._ladders, self.best.sequence[None]
        values = relaxed.at(midpoints(ladders.edges))[:, ladders.places]
        for free in self._blocks():
            if not len(sequences := self._by_beam(sequences[0], values, free, 1.0)):
                return
            is_free = [ladder in free for ladder in ladders]
            values = np.where(is_free, ladders.by_stage(sequences[:1])[:, 0], values)
        self.offer(sequences)
        self._report("a beam search")

    def _beam_gains(self, effort: float = 1.0) -> bool:
        before = self.best
        for free in self._blocks():
            sequence = self.best.sequence
            self.offer(self._by_beam(sequence, self._ladders.by_stage(sequence[None])[:, 0], free, effort))
        self._report("a beam search")
        return self.best is not before

    def _blocks(self) -> list[list[Ladder]]:
        """All the controls, or else other pairs each time: one alone cannot hand a share of a limit to another."""
        ladders = list(self._ladders)
        if _branches(ladders) <= _MOST_BRANCHES:
            return [ladders]
        size, order = (
            1 + (max(len(each.levels) for each in ladders) ** 2 <= _MOST_BRANCHES),
            self._rng.permutation(len(ladders)),
        )
        return [[ladders[place] for place in order[first : first + size]] for first in range(0, len(order), size)]

    def _by_beam(self, sequence: Array, values: Array, free: list[Ladder], effort: float) -> Array:
        share = effort * len(free) / len(self._ladders.places)
        width = share * self._effort * _BEAM_WORK / (self._run_work * _branches(free))
        highest = np.inf if self.best.violation else self.best.objective + _ROUGH_ERROR * self.cost_size
        limits = Limits(_ROUGH_ERROR, self.best.violation + _ROUGH_ERROR, highest)
        return self._beam.sequences(sequence, values, free, int(np.clip(width, *_WIDTHS)), limits)[: _WIDTHS[0]]

    def _descend(self) -> None:
        """Take the best small change until none gains, trying the dearer kinds only when the cheap ones fail."""
        ladders = self._ladders
        most = int(min(self._effort * _PAIRS_WORK / self._run_work, _MOST_PAIRS)) + 1
        while self.runs.work <= self._last_work or not self.conditions:
            sequence = self.best.sequence
            if self._improves(neighbours.near(ladders, sequence)):
                if self.runs.work > 2 * self._last_work:
                    return
                continue
            changes = "one period or one stay"
            self.conditions = _NO_BETTER.format(changes)
            pairs, is_all = neighbours.pairs(ladders, sequence, 2 * most)
            if not self._improves(np.vstack([pairs, neighbours.stretches(ladders, sequence, most)])):
                self.conditions = _NO_BETTER.format("one or two periods or of one stay" if is_all else changes)
                break
        self._report("small changes")

    def _improves(self, changed: Array) -> bool:
        before, changed = self.best, self._ladders.allowed(changed)
        gaining = self.offer(changed)
        if self.best is not before and len(gaining) > 1:
            self.offer(self._ladders.allowed(neighbours.combined(before.sequence, gaining)))
        return self.best is not before

    def offer(self, sequences: Array) -> Array:
        """Keep the best of these if it is better. Those that a rough run shows to be better are given, best first."""
        rough = self.runs.of(sequences, self.best.violation + _ROUGH_ERROR)
        keys = np.column_stack([np.where(rough.violation > _ROUGH_ERROR, rough.violation, 0), rough.objective])
        waiting = np.lexsort(keys.T[::-1])
        gaining = sequences[waiting[self._may_win(keys[waiting], is_in_doubt=False)]]
        is_known = (sequences[waiting] == self.best.sequence).all(axis=1) & np.isfinite(self.best.violation)
        # Rough runs cannot rank those that are all but tied with the best, so the first few get the benefit of doubt.
        waiting, is_in_doubt = waiting[~is_known], True
        while (waiting := waiting[self._may_win(keys[waiting], is_in_doubt)]).size:
            chosen, waiting, is_in_doubt = waiting[:_CONFIRMED], waiting[_CONFIRMED:], False
            fine = self.fine_scores(sequences[chosen])
            for place, objective, violation in zip(chosen, fine.objective, fine.violation):
                excess = violation if violation > _FEASIBLE * self._settings.tolerance else 0.0
                self._keep(Found(sequences[place], objective, excess, tuple(keys[place])))
        return gaining

    def fine_scores(self, sequences: Array) -> Scores:
        return self.runs.of(sequences, rtol=self._rtol)

    def feasible(self, sequences: Array) -> Array:
        return sequences[self.fine_scores(sequences).violation <= _FEASIBLE * self._settings.tolerance]

    def _may_win(self, keys: Array, is_in_doubt: bool) -> Array:
        violation, objective = keys.T
        if self.best.violation:
            return np.isfinite(violation) & ((violation == 0) | (violation < self.best.rough[0] * (1 - _ROUGH_ERROR)))
        margin = _ROUGH_ERROR if is_in_doubt else -_GAIN * self._settings.tolerance
        return np.asarray((violation == 0) & (objective < self.best.rough[1] + margin * self.cost_size))

    def _keep(self, found: Found) -> None:
        best, least = self.best, _GAIN * self._settings.tolerance
        if found.violation or best.violation:
            is_better = found.violation < best.violation * (1 - least)
        else:
            is_better = found.objective < best.objective - least * self.cost_size
        if is_better:
            self.best, self.conditions = found, ""

    def _report(self, step: str) -> None:
        best = self.best
        state = (
            f"violation {best.violation:.2g}"
            if best.violation
            else f"cost {self.runs.model.sense * best.objective:.8g}"
        )
        self._settings.report(f"levels, after {step}: {state}")


def _branches(ladders: list[Ladder]) -> float:
    return float(np.prod([float(len(ladder.levels)) for ladder in ladders]))
