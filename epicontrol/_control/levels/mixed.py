"""Levels beside free controls. Each sequence is an optimal control problem of its own, so few can be tried.

They are proposed by searches in which the free controls stay as they are, and the constraints are kept or priced.
"""

from collections.abc import Callable
from dataclasses import replace

import numpy as np

from epicontrol._control.levels import neighbours
from epicontrol._control.levels.ladders import Ladders
from epicontrol._control.levels.optimum import described
from epicontrol._control.levels.pinned import curves_for, on_levels_alone, pinned, priced, unpinned
from epicontrol._control.levels.rounding import roundings
from epicontrol._control.levels.runs import Runs
from epicontrol._control.levels.sequences import SequenceSearch, enumerated
from epicontrol._control.preparation.scan import Scan
from epicontrol._control.settings import Settings
from epicontrol._control.verification.check import Check, Optimum, worst_error
from epicontrol._deadline import OutOfTime
from epicontrol._errors import InfeasibleError, ModelError, SolveError
from epicontrol._model.model import Model
from epicontrol._model.pointwise import Array
from epicontrol._problem.equations import Equations
from epicontrol._simulation.policy import Policy
from epicontrol._simulation.violations import own_sizes, violations

_MOST_ENUMERATED, _MOST_SOLVES = 32, 60
_NEIGHBOURS = 8  # of the best sequence, that are solved for before it is accepted
_ROUNDINGS = 6  # that are tried in search of a first feasible sequence
_EFFORT = 0.15  # of each search that proposes a sequence


class MixedSearch:
    """`best` is the best sequence so far, with the optimum of the free controls under it."""

    def __init__(
        self, scan: Scan, ladders: Ladders, settings: Settings, solve: Callable[[Equations], list[Optimum]]
    ) -> None:
        self._scan, self._ladders, self._settings, self._solve = scan, ladders, settings, solve
        self._quiet, self._settled = replace(settings, report=lambda _: None), on_levels_alone(scan.model)
        self._tried: dict[bytes, SolveError | None] = {}
        self.best: tuple[Array, Optimum] | None = None
        self.conditions = ""
        self._gate = self._search_in(self._with_settled_only(), scan.best.policy) if self._settled else None

    def _with_settled_only(self) -> Equations:
        equations = self._scan.model.equations
        return replace(equations, constraints={name: equations.constraints[name] for name in self._settled})

    def _search_in(self, equations: Equations | None, curves: Policy) -> SequenceSearch:
        scan = self._scan if equations is None else Scan(Model(equations), self._quiet)
        return SequenceSearch(Runs(scan.scales, self._ladders, curves), self._quiet, _EFFORT)

    def search(self, relaxed: Optimum | None, given: Policy | None) -> None:
        if (count := self._ladders.counts[-1]) <= _MOST_ENUMERATED:
            self._try(self._ladders.every_sequence())
            self.conditions = enumerated(count)
            return
        if given is not None:
            self._try(roundings(self._ladders, given)[:1])
        self._start(relaxed)
        while self.best and len(self._tried) < _MOST_SOLVES and self._improves(*self.best):
            pass
        self.conditions = (
            f"none of the {len(self._tried) - 1} other sequences of levels that were most promising is better, "
            "with the other controls optimised anew for each"
        )

    def _start(self, relaxed: Optimum | None) -> None:
        curves = curves_for(self._scan.model, relaxed.run) if relaxed else self._scan.best.policy
        others = roundings(self._ladders, curves)
        self._try(others[:1])
        searches = self._searches(curves, relaxed)
        for search in searches:
            self._try_best_of(search)
        for run in self._scan.runs[::-1]:  # the free controls may have to make up for the levels
            if self.best is None:
                (search := self._search_in(None, run.policy)).search(curves)
                self._try_best_of(search)
        for sequence in [searches[0].best.sequence, *others[:: len(others) // _ROUNDINGS + 1]]:
            if self.best is None:
                self._try(sequence[None])

    def _searches(self, curves: Policy, optimum: Optimum | None, sequence: Array | None = None) -> list[SequenceSearch]:
        """With the constraints kept, and with those priced that the free controls bear on."""
        equations, found = self._scan.model.equations, [self._search_in(None, curves)]
        if optimum and len(self._settled) < len(equations.constraints):
            found.append(self._search_in(priced(equations, self._ladders, optimum, self._settled), curves))
        for search in found:
            if sequence is not None:
                search.offer(sequence[None])
            search.search(curves if sequence is None else None)
        return found

    def _improves(self, sequence: Array, optimum: Optimum) -> bool:
        searches = self._searches(curves_for(self._scan.model, optimum.run), optimum, sequence)
        if self._try(np.array([each.best.sequence for each in searches])):
            return True
        near = self._untried(self._ladders.allowed(neighbours.near(self._ladders, sequence)))
        ranked = near[np.argsort(searches[-1].runs.of(near).objective, kind="stable")]
        return any(self._try(each[None]) for each in ranked[:_NEIGHBOURS])

    def _try_best_of(self, search: SequenceSearch) -> None:
        if not search.best.violation:
            self._try(search.best.sequence[None])

    def _untried(self, sequences: Array) -> Array:
        """Without those that the constraints on the levels alone rule out."""
        sequences = sequences[np.array([each.tobytes() not in self._tried for each in sequences], bool)]
        return self._gate.feasible(sequences) if self._gate else sequences

    def _try(self, sequences: Array) -> bool:
        before, equations = self.best, self._scan.model.equations
        for sequence in self._untried(self._ladders.allowed(sequences)):
            try:
                optimum = self._solve(pinned(equations, self._ladders, sequence, self._settled))[0]
            except OutOfTime:
                raise
            except SolveError as error:
                self._tried[sequence.tobytes()] = error
                continue
            self._tried[sequence.tobytes()], margin = None, self._settings.tolerance * optimum.candidate.cost_size
            if self.best is None or optimum.run.objective < self.best[1].run.objective - margin:
                self.best = sequence, optimum
                self._settings.report(f"levels: cost {optimum.run.model.sense * optimum.run.objective:.8g}")
        return self.best is not before

    def optimum(self, conditions: str) -> Optimum:
        assert self.best
        sequence, inner = self.best
        whole = unpinned(self._scan.model, self._ladders, sequence, inner, self._settled)
        whole = whole._replace(check=self._checked(whole))
        if failed := sum(not isinstance(e, InfeasibleError | ModelError | None) for e in self._tried.values()):
            note = f"for {failed} of the sequences of levels that were tried, the other controls could not be optimised"
            whole = whole._replace(notes=(*whole.notes, note))
        return described(whole, f"{conditions}; for the other controls, {inner.check.conditions}", self._settled)

    def _checked(self, whole: Optimum) -> Check:
        """The pinned problem had neither the controls with levels nor the constraints on them alone."""
        run, own = whole.run, whole.check
        excess = [each.excess for each in violations(run, own_sizes(run)) if each.name in self._settled]
        cost_error = abs(run.objective - whole.candidate.objective) / whole.candidate.cost_size
        check = Check(float(cost_error), float(max([own.constraint_violation, *excess])), own.optimality)
        if not worst_error(check) <= self._settings.tolerance:
            raise SolveError(f"the best sequence of levels fails the check by simulation ({check}); loosen tolerance")
        return check

    def failure(self) -> SolveError:
        errors = [error for error in self._tried.values() if error]
        if not errors:
            return InfeasibleError(f"{', '.join(self._settled)} cannot be met by any sequence of levels that was tried")
        error = next((each for each in errors if not isinstance(each, InfeasibleError)), errors[0])
        return type(error)(
            f"none of the {len(errors)} sequences of levels that were tried has a solution; under one, {error}"
        )
