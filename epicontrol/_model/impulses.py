"""The problem's [events] as expressions: what each does to the states, and the conditions that trigger them."""

import casadi as ca
import numpy as np

from epicontrol._model.pointwise import column
from epicontrol._model.symbols import Symbols
from epicontrol._problem.equations import Event
from epicontrol._problem.parser import Node, number, reference


class Impulses:
    """`after` is the states once the events whose `flags` are 1 have fired, one after another in the order written."""

    def __init__(self, symbols: Symbols) -> None:
        events, place_of = symbols.equations.events, {name: i for i, name in enumerate(symbols.equations.states)}
        self.names, self.flags = list(events), ca.SX.sym("fires", len(events))
        self.is_triggered = np.array([event.when is not None for event in events.values()], bool)
        self.conditions = symbols.column(map(_trigger, events.values()))
        self.after, self.is_set = ca.SX(symbols.x), np.zeros(len(place_of), bool)
        for flag, event in zip(ca.vertsplit(self.flags), events.values()):
            places = [place_of[name] for name in event.set]
            values = ca.substitute(symbols.column(event.set.values()), symbols.x, self.after)
            self.after[places] = column(
                [ca.if_else(flag, *pair) for pair in zip(*map(ca.vertsplit, (values, self.after[places])))]
            )
            self.is_set[places] = True

    def __len__(self) -> int:
        return len(self.names)


def _trigger(event: Event) -> Node:
    if event.when is None:
        return number(0)
    limits = [Node(op, (reference("t"), time)) for op, time in ((">=", event.start), ("<", event.stop)) if time]
    return Node("and", (event.when, *limits))
