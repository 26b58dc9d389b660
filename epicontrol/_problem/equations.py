"""A problem written out: one checked expression tree for each element of each entry."""

from dataclasses import dataclass
from enum import Enum, auto
from typing import NamedTuple

from epicontrol._problem.parser import Node
from epicontrol._problem.schema import Series


class Control(NamedTuple):
    """Expressions of parameters; None where the problem gives none."""

    min: Node | None
    max: Node | None
    off: Node
    hold: Node | None
    start: Node | None
    stop: Node | None
    label: str
    levels: tuple[Node, ...] = ()  # in rising order
    dwell: Node | None = None
    max_changes: Node | None = None
    rise: Node | None = None
    fall: Node | None = None
    initial: Node | None = None
    room: tuple[float, float] | None = None  # of one that is a rate of change: how far its level can go each way


class Decision(NamedTuple):
    min: Node
    max: Node
    off: Node
    label: str


class Event(NamedTuple):
    """It has times, a period or a condition. The last two act from `start` until before `stop`."""

    set: dict[str, Node]
    at: tuple[Node, ...] = ()
    every: Node | None = None
    when: Node | None = None
    start: Node | None = None
    stop: Node | None = None


class Transfer(NamedTuple):
    """The part of a flow that leaves one state."""

    flow: str
    source: str | None
    target: str | None
    flux: Node


class Role(Enum):
    """Why a constraint is there."""

    STATED = auto()
    NONNEGATIVE = auto()  # keeps a compartment from being drained
    SLACK = auto()  # defines the slack control of the same name
    LIMIT = auto()  # stands for a setting of a control, such as `rise`, and so can always be met


class Constraint(NamedTuple):
    quantity: Node
    relation: str
    bound: Node
    at_every_instant: bool
    text: str
    role: Role = Role.STATED


@dataclass(frozen=True)
class Equations:
    """Parameters and definitions are in an order in which they can be evaluated.

    Each decision is among the parameters too, at its `off` until it is decided.
    """

    horizon: tuple[Node, Node]
    parameters: dict[str, Node]
    values: dict[str, float]
    series: dict[str, Series]
    states: dict[str, Node]
    infected: list[str]
    controls: dict[str, Control]
    definitions: dict[str, Node]  # with each flow's total flux under the flow's name
    reported: list[str]  # the definitions and flows, in the order written
    transfers: list[Transfer]
    derivatives: dict[str, Node]
    terms: dict[str, Node]
    maximize: bool
    constraints: dict[str, Constraint]
    groups: dict[str, list[str]]
    shapes: dict[str, tuple[str, ...]]  # the groups of each name
    decisions: dict[str, Decision]
    events: dict[str, Event]
    history: dict[str, Node]  # expressions of t, for the states and controls that have one
    labels: dict[str, str]  # as written in [labels]; read them through `label_of`
