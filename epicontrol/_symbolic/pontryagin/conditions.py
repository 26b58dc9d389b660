"""The Hamiltonian and what follows from it. Constraints are adjoined directly, and the cost has the multiplier 1."""

from collections import defaultdict
from collections.abc import Iterable, Iterator, Sequence
from functools import cached_property
from typing import NamedTuple

import sympy as sp

from epicontrol._problem.evaluate import to_number
from epicontrol._problem.typesetting import latex_name
from epicontrol._symbolic.calculus import Dependence, Indices, dependences, with_sign_absorbed
from epicontrol._symbolic.indexed import (
    TOTALS,
    T,
    at,
    final,
    indices_of,
    integral,
    name_of,
    named,
    peak,
    reindexed,
    summed,
)
from epicontrol._symbolic.pontryagin.statement import Constraint, Statement
from epicontrol._symbolic.translation import exact, relation


class Term(NamedTuple):
    """The sum over `loops` of `weight`, which holds the multipliers, times `body`, which holds the states."""

    weight: sp.Expr
    body: sp.Expr
    loops: Indices


class Conditions:
    """Dicts are by the state or control with its indices."""

    def __init__(self, statement: Statement) -> None:
        self.statement = statement
        self._taken = {latex_name(name) for name in statement.equations.shapes}
        names = self._unused(("lambda", "psi", "p"), [name_of(state) for state in statement.states])
        self.costates = {state: named(name, indices_of(state)) for state, name in zip(statement.states, names)}
        self.end = sp.Symbol(self._unused(("t", "T"), ["f"])[0])
        self.multipliers = {constraint: self._multiplier(constraint) for constraint in statement.constraints}
        self._totals = list(self._weighted_totals())
        self.peaks = self._peak_weights()
        self._terms = [*self._running_costs(), *self._moves(), *self._path_constraints()]
        self.hamiltonian = self._sum(self._terms)

    def _unused(self, letters: Sequence[str], subscripts: Sequence[str]) -> list[str]:
        """Names with the first of these letters that makes none of them look like another name."""
        for stem in (*letters, *(letters[0] + "x" * count for count in range(1, len(self._taken) + 2))):
            names = [f"{stem}_{subscript}" for subscript in subscripts]
            if self._taken.isdisjoint(map(latex_name, names)):
                break
        self._taken.update(map(latex_name, names))
        return names

    def _multiplier(self, constraint: Constraint) -> sp.Expr:
        letters = ("mu", "eta", "kappa") if constraint.at_every_instant else ("nu", "xi", "zeta")
        name, bracket, labels = constraint.name.removesuffix(" >= 0").partition("[")
        (name,) = self._unused(letters, [name + constraint.side + bracket + labels])
        return named(name, constraint.indices)

    def _weighted_totals(self) -> Iterator[Dependence]:
        """How much each integral, final value and peak counts in the cost with the overall constraints adjoined."""
        parts = [(self.statement.objective, ())] + [
            (self.statement.sense * multiplier * constraint.excess, constraint.indices)
            for constraint, multiplier in self.multipliers.items()
            if not constraint.at_every_instant
        ]
        for expression, loops in parts:
            yield from (each for each in dependences(expression, loops, {}) if isinstance(each.leaf, TOTALS))

    def _terms_of(self, kind: type[sp.Function]) -> list[Term]:
        return [Term(slope, leaf.args[0], loops) for leaf, slope, loops in self._totals if isinstance(leaf, kind)]

    def _peak_weights(self) -> dict[sp.Expr, sp.Expr]:
        """A peak is a cap that may move. Gives the integral of each cap's multiplier, and adds the cap."""
        found, terms = {}, self._terms_of(peak)
        for place, (weight, body, loops) in enumerate(terms, start=1):
            cap = Constraint(f"peak{place}" if terms[1:] else "peak", "", loops, relation("<=", body, peak(body)))
            self.multipliers[cap] = self._multiplier(cap)
            found[self.multipliers[cap]] = self.statement.sense * weight
        return found

    def _running_costs(self) -> Iterator[Term]:
        for weight, body, loops in self._terms_of(integral):
            yield from (Term(weight, part, loops) for part in sp.Add.make_args(body))

    def _moves(self) -> list[Term]:
        """One term for each flux, with the costates of all the states that it enters or leaves."""
        weights: dict[tuple[sp.Expr, Indices], sp.Expr] = defaultdict(int)
        costates = {name_of(state): name_of(costate) for state, costate in self.costates.items()}
        for loops, flux, shares in self.statement.moves:
            for state, share in shares:
                weights[flux, loops] += share * named(costates[name_of(state)], indices_of(state))
        return [Term(weight, *key) for key, weight in weights.items() if weight != 0]

    def _path_constraints(self) -> Iterator[Term]:
        for constraint, multiplier in self.multipliers.items():
            if constraint.at_every_instant:
                yield Term(self.statement.sense * multiplier, constraint.excess, constraint.indices)

    def _sum(self, terms: Iterable[Term]) -> sp.Expr:
        return sp.Add(*(reindexed(summed(weight * body, loops), {}, 0) for weight, body, loops in terms))

    def tidied(self, term: sp.Expr) -> sp.Expr:
        return with_sign_absorbed(term, [sp.Symbol(name_of(costate)) for costate in self.costates.values()])

    def _gradient(self, terms: Iterable[Term], targets: Iterable[sp.Expr], sign: int = 1) -> dict[sp.Expr, sp.Expr]:
        """The derivatives of a sum of terms, times `sign`. Each term keeps its weight as a factor."""
        by_name = {name_of(target): target for target in targets}
        parts: dict[sp.Expr, list[sp.Expr]] = {target: [] for target in by_name.values()}
        for weight, body, loops in terms:
            slopes = defaultdict(list)
            for leaf, slope, own in dependences(body, loops, self.statement.definitions):
                if name_of(leaf) in by_name:
                    slopes[leaf, own].append(slope)
            for (leaf, own), paths in slopes.items():
                target = by_name[name_of(leaf)]
                slope = self.tidied(sp.Mul(sign, weight, _joined(paths)))
                parts[target].append(Dependence(leaf, slope, own).on(target))
        return {target: sp.Add(*own) for target, own in parts.items()}

    @cached_property
    def dynamics(self) -> dict[sp.Expr, sp.Expr]:
        by_name = {name_of(state): state for state in self.statement.states}
        parts: dict[sp.Expr, list[sp.Expr]] = {state: [] for state in self.statement.states}
        for loops, flux, shares in self.statement.moves:
            for leaf, share in shares:
                parts[by_name[name_of(leaf)]].append(Dependence(leaf, share * flux, loops).on(by_name[name_of(leaf)]))
        return {state: sp.Add(*own) for state, own in parts.items()}

    @cached_property
    def adjoints(self) -> dict[sp.Expr, sp.Expr]:
        return self._gradient(self._terms, self.statement.states, -1)

    @cached_property
    def slopes(self) -> dict[sp.Expr, sp.Expr]:
        """Of the Hamiltonian, in each control."""
        return self._gradient(self._terms, self.statement.controls)

    @cached_property
    def transversality(self) -> dict[sp.Expr, sp.Expr]:
        return self._gradient(self._read_at(None), self.statement.states)

    @cached_property
    def jumps(self) -> dict[sp.Expr, dict[sp.Expr, sp.Expr]]:
        """For each time at which a value is read: the costates just before it, less those just after."""
        times = dict.fromkeys(self._time_of(leaf) for leaf, _, _ in self._totals if isinstance(leaf, at))
        found = {time: self._gradient(self._read_at(time), self.statement.states) for time in times if time}
        return {time: {state: jump for state, jump in own.items() if jump != 0} for time, own in found.items()}

    @cached_property
    def free_end(self) -> sp.Expr | None:
        """What a later end adds to the cost besides the Hamiltonian; None if the end is fixed."""
        return None if self._fixed_end else self._gradient(self._read_at(None), [T])[T]

    @cached_property
    def _fixed_end(self) -> float | None:
        low, high = (to_number(end, self.statement.equations.values) for end in self.statement.equations.horizon)
        return high if low == high else None

    def _read_at(self, time: sp.Expr | None) -> list[Term]:
        """The values read at this time, or at the end."""
        totals = (each for each in self._totals if isinstance(each.leaf, final | at))
        return [Term(slope, leaf.args[0], loops) for leaf, slope, loops in totals if self._time_of(leaf) == time]

    def _time_of(self, total: sp.Expr) -> sp.Expr | None:
        if isinstance(total, final):
            return None
        time, values = total.args[1], self.statement.equations.values
        value = time.xreplace({symbol: exact(values[symbol.name]) for symbol in time.free_symbols})
        return None if float(value) == self._fixed_end else time if value else sp.S.Zero


def _joined(paths: list[sp.Expr]) -> sp.Expr:
    """The ways in which one term depends on one state, with their common factors in front."""
    total = sp.Add(*paths)
    return sp.gcd_terms(total, clear=False, fraction=False) if total.is_Add else total
