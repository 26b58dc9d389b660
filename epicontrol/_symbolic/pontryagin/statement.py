"""A control problem in symbols, as a paper states it."""

import graphlib
from collections.abc import Iterator, Mapping
from typing import NamedTuple

import sympy as sp

from epicontrol import _limits as limits
from epicontrol._problem.equations import Equations
from epicontrol._problem.groups import Key, base_name
from epicontrol._problem.inference import Derivative, inferred_or_whole
from epicontrol._problem.parser import Node, names_in, walk
from epicontrol._problem.products import without_present
from epicontrol._symbolic.calculus import Definition, Indices
from epicontrol._symbolic.indexed import TOTALS, mapped, name_of, named, over, rebuilt, summed
from epicontrol._symbolic.pontryagin.entries import Entries
from epicontrol._symbolic.translation import Translator, relation


class Move(NamedTuple):
    """A term of the state equations, for each of `loops`, and how many times it is added to each state."""

    loops: Indices
    flux: sp.Expr
    shares: list[tuple[sp.Expr, sp.Expr]]


class Constraint(NamedTuple):
    name: str
    side: str
    indices: Indices
    relation: sp.Basic
    at_every_instant: bool = True

    @property
    def excess(self) -> sp.Expr:
        """What must not be positive, or of an equality must be zero."""
        difference = self.relation.lhs - self.relation.rhs
        return -difference if self.relation.rel_op == ">=" else difference

    @property
    def is_equality(self) -> bool:
        return bool(self.relation.rel_op == "==")


class Statement:
    """Flows, and definitions that hold a control, are written in place. Other definitions keep their names.

    `drained` are the states that the solver must keep from turning negative.
    """

    def __init__(self, entries: Entries, equations: Equations, drained: list[str]) -> None:
        self.equations, self._translator = equations, Translator(equations)
        self.sense = -1 if equations.maximize else 1
        self.states = [self._head(key) for key in entries.states]
        self.definitions: dict[str, Definition] = {}
        self._in_place: dict[str, Definition] = {}
        self._define(entries)
        self.controls = {
            self._head(key): {field: self._entry(key, node) for field, node in settings.items()}
            for key, settings in entries.controls.items()
        }
        self.moves = list(self._moves(entries))
        self.objective = sp.Add(
            *(summed(self._entry(key, node), self._indices(key)) for key, node in entries.terms.items())
        )
        self.constraints = [self._constraint(*entry) for entry in entries.constraints]
        self.constraints += [
            Constraint(f"{key.name} >= 0", "", self._indices(key), relation(">=", self._head(key), sp.S.Zero))
            for key in entries.states
            if key.name in {*drained, *map(base_name, drained)}
        ]
        self.mixes_groups = self._translator.mixes_groups

    def _indices(self, key: Key) -> Indices:
        return self._translator.scope(key)[0]

    def _head(self, key: Key) -> sp.Expr:
        return named(key.name, self._indices(key))

    def _entry(self, key: Key, node: Node) -> sp.Expr:
        return self._inlined(self._translator.entry(key, node), len(key.axes))

    def _inlined(self, expression: sp.Expr, depth: int) -> sp.Expr:
        def replace(leaf: sp.Expr) -> sp.Expr:
            if isinstance(leaf, over):
                return summed(self._inlined(leaf.args[0], depth + 1), leaf.args[1:])
            if isinstance(leaf, TOTALS):
                return rebuilt(leaf, [self._inlined(part, depth) for part in leaf.args])
            return self._in_place[name_of(leaf)].of(leaf, depth) if name_of(leaf) in self._in_place else leaf

        return mapped(expression, replace)

    def _define(self, entries: Entries) -> None:
        trees = {key: [node] for key, node in entries.definitions.items()}
        for part in entries.transfers:
            trees.setdefault(part.flow, []).append(part.flux)
        keys, controls = {key.name: key for key in trees}, [sp.Symbol(key.name) for key in entries.controls]
        needs = {
            key.name: [name for node in own for name in names_in(node) if name in keys] for key, own in trees.items()
        }
        order = [keys[name] for name in graphlib.TopologicalSorter(needs).static_order()]
        _require_small({key.name: trees[key] for key in order}, entries)
        for key in order:
            body = sp.Add(*(self._entry(key, node) for node in trees[key]))
            is_kept = key in entries.definitions and not body.has(*controls)
            (self.definitions if is_kept else self._in_place)[key.name] = Definition(self._head(key), body)

    def _constraint(self, key: Key, side: str, node: Node) -> Constraint:
        stated = self._entry(key, node)
        return Constraint(key.name, side, self._indices(key), stated, not stated.has(*TOTALS))

    def _moves(self, entries: Entries) -> Iterator[Move]:
        for key, source, target, flux in entries.transfers:
            shares = [(self._entry(key, end), sp.Integer(sign)) for end, sign in ((target, 1), (source, -1)) if end]
            yield Move(self._indices(key), self._entry(key, flux), shares)
        keys = list(entries.derivatives)
        derivatives = [Derivative(key.name, key.axes, without_present(entries.derivatives[key])) for key in keys]
        for loser, gainer, flux in inferred_or_whole(derivatives, {key.name for key in entries.states}, ()):
            ends = [(keys[end], sign) for end, sign in ((gainer, 1), (loser, -1)) if end is not None]
            factor, rest = self._entry(ends[0][0], flux).as_coeff_Mul()
            yield Move(self._indices(ends[0][0]), rest, [(self._head(key), sign * factor) for key, sign in ends])


def _require_small(ordered: Mapping[str, list[Node]], entries: Entries) -> None:
    """Definitions that each use the last one twice would double in length with every step."""
    sizes: dict[str, int] = {}

    def size(nodes: list[Node]) -> int:
        return sum(sizes.get(part.value[0], 1) if part.op == "name" else 1 for node in nodes for part in walk(node))

    for name, nodes in ordered.items():
        sizes[name] = size(nodes)
    limits.require_at_most(size(entries.trees()), limits.DERIVED_OPERATIONS, "operations for an optimality system")
