"""From a chart to shapes on a page, in points, with y downwards.

A band is laid out along and across its flow. Each layer is a slab in which every slot has room of its own and arrows
run straight; they bend only in the gaps between slabs, where there is no text. So nothing can overlap.
"""

from collections.abc import Iterator
from itertools import pairwise
from typing import NamedTuple

import numpy as np
from scipy.optimize import isotonic_regression

from epicontrol._diagram.alignment import aligned
from epicontrol._diagram.captions import Arrow, Chart
from epicontrol._diagram.layers import Lane, Layers, Slot, layered, populations
from epicontrol._diagram.text import Block

Point = tuple[float, float]

PAGE_WIDTH, PAGE_HEIGHT = 510.0, 640.0  # 180 mm across two columns, and room for a caption
HEAD = 6.0  # the length of an arrow's head
_SLIGHT_SHRINKING = 1.15  # a diagram runs from left to right if this much makes it fit
_PADDING, _LEAST_BOX = 5.0, (38.0, 30.0)
_STUB, _LOOP_WIDTH = 16.0, 12.0
_TEXT_GAP = 3.0  # between an arrow and its text
_PORT_GAP = 7.0  # between the arrows on one side of a box
_FAN = 0.6  # how far towards a box's corner an arrow leaves that then bends away
_INSISTENCE = 1e4  # such arrows give way to one that can run straight
_LEAST_LANE = 14.0
_GAP_PER_SHIFT, _WIDEST_GAP = 0.4, 30.0  # the room for a bend


class Route(NamedTuple):
    arrow: Arrow
    points: list[Point]  # a start, and three more for each cubic Bézier curve
    text_centre: Point


class Band(NamedTuple):
    """One population."""

    size: Point
    box_size: Point
    centres: dict[str, Point]
    routes: list[Route]


def bands_of(chart: Chart) -> tuple[list[Band], bool]:
    """The bands, and whether they run downwards, side by side, since that fits a page better."""
    joining = [each for each in chart.arrows if each.source and each.target and each.source != each.target]
    infected = {name for name, box in chart.boxes.items() if box.is_infected}
    parts = []
    for boxes in populations(chart.boxes, map(_ends, joining)):
        own = [arrow for arrow in joining if arrow.source in boxes]
        parts.append((own, layered(boxes, list(map(_ends, own)), infected)))
    rows = [_Band(chart, *part, is_upright=False).band() for part in parts]
    shrinking = max(max(row.size[0] for row in rows) / PAGE_WIDTH, sum(row.size[1] for row in rows) / PAGE_HEIGHT)
    if shrinking > _SLIGHT_SHRINKING:
        columns = [_Band(chart, *part, is_upright=True).band() for part in parts]
        width, height = sum(each.size[0] for each in columns), max(each.size[1] for each in columns)
        if max(width / PAGE_WIDTH, height / PAGE_HEIGHT) < shrinking:
            return columns, True
    return rows, False


def _ends(arrow: Arrow) -> tuple[str, str]:
    return str(arrow.source), str(arrow.target)


class _Band:
    """Its points and sizes are (along, across) until `band` turns them."""

    def __init__(self, chart: Chart, arrows: list[Arrow], layers: Layers, is_upright: bool) -> None:
        self.arrows, self.layers, self.is_upright = arrows, layers, is_upright
        self.boxes = [slot for layer in layers.slots for slot in layer if isinstance(slot, str)]
        texts = [chart.boxes[box].text for box in self.boxes]
        sizes = [_LEAST_BOX, *((text.width + 2 * _PADDING, text.height + 2 * _PADDING) for text in texts)]
        length, breadth = self.turned((max(size[0] for size in sizes), max(size[1] for size in sizes)))
        ports = max(len(side[box]) for box in self.boxes for side in (layers.before, layers.after))
        self.box = length, max(breadth, _PORT_GAP * ports + 2 * _PADDING)
        self.stubs = {box: list(self.stubs_of(box, chart.arrows)) for box in self.boxes}
        self.text_sides = dict(map(self.text_lane, layers.chains))
        extents = {slot: self.extent(slot) for layer in layers.slots for slot in layer}
        self.across = aligned(layers, {slot: extent[1:] for slot, extent in extents.items()})
        self.breadth = max(self.across[slot] + extent[2] for slot, extent in extents.items())
        self.ports = dict(port for box in self.boxes for port in self.ports_of(box))
        self.slabs = self.slabs_of([max(extents[slot][0] for slot in layer) for layer in layers.slots])
        self.along = {slot: sum(slab) / 2 for slab, layer in zip(self.slabs, layers.slots) for slot in layer}

    def turned(self, point: Point) -> Point:
        return (point[1], point[0]) if self.is_upright else point

    def size(self, text: Block) -> Point:
        return self.turned((text.width, text.height))

    def stubs_of(self, box: str, arrows: list[Arrow]) -> Iterator[Route]:
        """Inflows and loops on one flank and outflows on the other, two at most on each, from the box's centre."""
        entering = [arrow for arrow in arrows if arrow.target == box and arrow.source in (None, box)]
        leaving = [arrow for arrow in arrows if arrow.source == box and arrow.target is None]
        for side, own in ((-1, entering), (1, leaving)):
            near, far = side * self.box[1] / 2, side * (self.box[1] / 2 + _STUB)
            for arrow, shift in zip(own, (-1, 1) if len(own) > 1 else (0,)):
                length, breadth = self.size(arrow.text)
                at = shift * self.box[0] / 4
                if arrow.source == arrow.target:
                    out, back = at - _LOOP_WIDTH / 2, at + _LOOP_WIDTH / 2
                    turn, bulge = near + side * (HEAD + 1), far + side * 2
                    points = [(out, near), *_line((out, near), (out, turn)), (out, bulge), (back, bulge), (back, turn)]
                    points += _line((back, turn), (back, near))
                else:
                    start, end = ((at, near), (at, far))[::side]
                    points = [start, *_line(start, end)]
                centre = shift * max(abs(at), length / 2 + _PADDING), far + side * (_TEXT_GAP + breadth / 2)
                yield Route(arrow, points, centre)

    def text_lane(self, chain: list[Slot]) -> tuple[Slot, int]:
        """The lane that carries an arrow's text, and on which side: outwards, or with the outflows if upright."""
        lanes = [lane for lane in chain if isinstance(lane, Lane) and lane.layer % 2]
        lane = lanes[(len(lanes) - 1) // 2]
        layer = self.layers.slots[lane.layer]
        is_alone = sum((other[0], other[-1]) == (chain[0], chain[-1]) for other in self.layers.chains) == 1
        if self.is_upright and is_alone:
            return lane, 1
        return lane, -1 if layer.index(lane) < len(layer) / 2 else 1

    def extent(self, slot: Slot) -> tuple[float, float, float]:
        """A slot's length, and its reach to either side."""
        if isinstance(slot, Lane):
            length, breadth = self.size(self.arrows[slot.edge].text) if slot in self.text_sides else (0, 0)
            reach = breadth and breadth + 2 * _TEXT_GAP
            low, high = (reach, 0.0) if self.text_sides.get(slot) == -1 else (0.0, reach)
            return max(length + 2 * _TEXT_GAP, _LEAST_LANE), low, high
        half, low, high = self.box[0] / 2 + HEAD + 1, self.box[1] / 2, self.box[1] / 2
        for arrow, _, (along, across) in self.stubs[slot]:
            length, breadth = self.size(arrow.text)
            half = max(half, abs(along) + length / 2 + _TEXT_GAP)
            low, high = max(low, breadth / 2 - across), max(high, breadth / 2 + across)
        return 2 * half, low, high

    def ports_of(self, box: str) -> Iterator[tuple[tuple[Slot, Slot], float]]:
        """Where each lane meets the box: as nearly straight on as the other arrows allow."""
        for side in (self.layers.before, self.layers.after):
            if lanes := sorted(side[box], key=self.across.__getitem__):
                centre, room = self.across[box], self.box[1] / 2 - _PADDING
                offsets = np.array([self.across[lane] - centre for lane in lanes])
                is_straight = abs(offsets) <= room
                wanted = np.where(is_straight, offsets, np.sign(offsets) * room * _FAN)
                steps = _PORT_GAP * np.arange(len(lanes))
                spaced = isotonic_regression(wanted - steps, weights=np.where(is_straight, _INSISTENCE, 1)).x
                places = spaced.clip(-room, room - steps[-1]) + steps
                yield from (((box, lane), centre + place) for lane, place in zip(lanes, places))

    def level(self, slot: Slot, neighbour: Slot) -> float:
        """How far across an arrow runs in this slot."""
        return self.ports.get((slot, neighbour), self.across[slot])

    def slabs_of(self, lengths: list[float]) -> list[Point]:
        slabs, start = [], 0.0
        for layer, length in zip(self.layers.slots, lengths):
            slabs.append((start, start + length))
            steps = [(slot, other) for slot in layer for other in self.layers.after[slot]]
            shift = max((abs(self.level(one, other) - self.level(other, one)) for one, other in steps), default=0)
            start += length + min(max(_GAP_PER_SHIFT * shift, min(2 * shift, HEAD)), _WIDEST_GAP)
        return slabs

    def route(self, arrow: Arrow, chain: list[Slot]) -> Route:
        first = next(lane.layer for lane in chain if isinstance(lane, Lane)) - 1
        points = [(self.along[chain[0]] + self.box[0] / 2, self.level(chain[0], chain[1]))]
        for layer, (one, other) in enumerate(pairwise(chain), start=first):
            start, end = self.slabs[layer][1], self.slabs[layer + 1][0]
            before, after, middle = self.level(one, other), self.level(other, one), (start + end) / 2
            points += [*_line(points[-1], (start, before)), (middle, before), (middle, after), (end, after)]
        points += _line(points[-1], (self.along[chain[-1]] - self.box[0] / 2, points[-1][1]))
        lane = next(slot for slot in chain if slot in self.text_sides)
        across = self.across[lane] + self.text_sides[lane] * (_TEXT_GAP + self.size(arrow.text)[1] / 2)
        return Route(arrow, points if chain[0] == arrow.source else points[::-1], (self.along[lane], across))

    def band(self) -> Band:
        def placed(route: Route, along: float = 0, across: float = 0) -> Route:
            *points, centre = (self.turned((x + along, y + across)) for x, y in (*route.points, route.text_centre))
            return Route(route.arrow, points, centre)

        routes = [placed(self.route(arrow, chain)) for arrow, chain in zip(self.arrows, self.layers.chains)]
        routes += [placed(stub, self.along[box], self.across[box]) for box in self.boxes for stub in self.stubs[box]]
        centres = {box: self.turned((self.along[box], self.across[box])) for box in self.boxes}
        return Band(self.turned((self.slabs[-1][1], self.breadth)), self.turned(self.box), centres, routes)


def _line(start: Point, end: Point) -> list[Point]:
    """A straight line as the three further points of a cubic curve."""
    return [start, end, end]
