"""A flowsheet as boxes and pipes. A stream's label is a node of the layout, so no two labels overlap."""

import itertools
import unicodedata
from collections import defaultdict
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any, Literal

from snd_jax.report.flowsheet import layers
from snd_jax.report.phrases import shortened

Point = tuple[float, float]

FONT = 12  # all lengths are CSS pixels
PAGE_WIDTH = 1150
# In a plant with more streams than LARGE, one that passes more than LONGEST layers is drawn as two stubs
# that name the far end. The drawing then grows no faster than the plant.
LARGE = 80
LONGEST = 3
PORT = 11  # between two pipes on one side of a unit
ARROW = 7


@dataclass(frozen=True)
class Box:
    kind: Literal["unit", "tank", "outside", "stream"]
    name: str
    text: str
    centre: Point
    size: Point

    @property
    def is_place(self) -> bool:
        return self.kind in ("stream", "tank")

    @property
    def corner(self) -> Point:
        return self.centre[0] - self.size[0] / 2, self.centre[1] - self.size[1] / 2


@dataclass(frozen=True)
class Pipe:
    name: str
    points: list[Point]  # a start, then three points for each cubic Bézier piece
    head: list[Point]  # the arrow's triangle


@dataclass(frozen=True)
class Diagram:
    boxes: list[Box]
    pipes: list[Pipe]
    size: Point


@dataclass
class _Graph:
    """Nodes as (kind, name, layer), where a bend has no kind; and each pipe's nodes from tail to head."""

    nodes: list[tuple[Any, str, int]] = field(default_factory=list)
    routes: list[tuple[str, list[int]]] = field(default_factory=list)

    def add(self, kind: str | None, name: str, layer: int) -> int:
        self.nodes.append((kind, name, layer))
        return len(self.nodes) - 1

    def stub(self, stream: str, unit: int, far_end: str | None, side: int) -> None:
        """A stream that enters (side −1) or leaves (+1) a unit, from or to what is not drawn there."""
        layer = self.nodes[unit][2]
        route = [unit, self.add("stream", stream, layer + side)]
        route.append(self.add("outside" if far_end else None, far_end or "", layer + 2 * side))
        self.routes.append((stream, route[::side]))


def _graph(plant: Mapping[str, Any]) -> _Graph:
    """Units lie in the even layers, and the labels of streams in the odd ones."""
    streams = sorted(plant["streams"], key=lambda stream: -abs(stream.get("flow") or 0))
    outside, tanks = {None, "", *plant.get("surroundings", ())}, set(plant.get("tanks", ()))
    named = (stream.get(end) for stream in streams for end in ("from", "to"))
    units = {name: index for index, name in enumerate(dict.fromkeys(n for n in named if n not in outside))}
    ends: list[Any] = [(units.get(stream.get("from")), units.get(stream.get("to"))) for stream in streams]
    fed = [head for tail, head in ends if tail is None and head is not None]
    rank = layers.ranks(len(units), [pair for pair in ends if None not in pair], fed)

    graph = _Graph()
    for name, index in units.items():
        graph.add("tank" if name in tanks else "unit", name, 2 * rank[index] + 2)
    for stream, (tail, head) in zip(streams, ends, strict=True):
        name, source, target = stream["name"], stream.get("from"), stream.get("to")
        if tail is None and head is None:
            graph.stub(name, graph.add("outside" if source else None, source or "", 0), target, 1)
        elif tail is None:
            graph.stub(name, head, source, -1)
        elif head is None:
            graph.stub(name, tail, target, 1)
        elif len(streams) > LARGE and abs(rank[head] - rank[tail]) > LONGEST:
            graph.stub(name, tail, f"to {target}", 1)
            graph.stub(name, head, f"from {source}", -1)
        else:
            first, last = graph.nodes[tail][2], graph.nodes[head][2]
            between = range(first, last, 1 if last > first else -1)[1:]
            labelled = between[len(between) // 4 * 2]
            route = [graph.add("stream" if layer == labelled else None, name, layer) for layer in between]
            graph.routes.append((name, [tail, *route, head]))
    return graph


def text_width(text: str) -> float:
    """A width that the text stays within in the usual sans-serif fonts."""

    def ems(letter: str) -> float:
        if letter in "MWmw@%" or unicodedata.east_asian_width(letter) in "WF":
            return 1.0
        return 0.4 if letter in " iljtfrI.,:;'()-/" else 0.74 if letter.isupper() else 0.64

    return FONT * sum(map(ems, text))


def diagram(
    plant: Mapping[str, Any], labels: Mapping[str, str] | None = None, room: float = PAGE_WIDTH
) -> Diagram:
    """The drawing of a resolved [plant] table of kind `flowsheet`. `labels` replace some streams' names.

    It runs from left to right if it is then at most `room` wide, and otherwise from top to bottom.
    """
    graph, labels = _graph(plant), labels or {}
    texts = [
        labels[name] if kind == "stream" and name in labels else shortened(name)
        for kind, name, _ in graph.nodes
    ]
    sizes = []
    for (kind, _, _), text in zip(graph.nodes, texts, strict=True):
        padding, height = (20, 32) if kind in ("unit", "tank") else (14, 20)
        sizes.append((text_width(text) + padding, height) if kind else (0.0, 0))
    sideways = _bands(graph, [width for width, _ in sizes], 22)[1] <= room
    return _placed(graph, texts, sizes, sideways)


def _bands(graph: _Graph, lengths: Sequence[float], gap: float) -> tuple[dict[int, Point], float]:
    """The middle and the half length of each layer along the flow, and the length of them all."""
    longest, crowd = defaultdict[int, float](float), defaultdict[int, int](int)
    for (_, _, layer), length in zip(graph.nodes, lengths, strict=True):
        longest[layer] = max(longest[layer], length)
        crowd[layer] += 1
    bands, reach = {}, 4.0
    for layer in sorted(longest):
        bands[layer] = reach + longest[layer] / 2, longest[layer] / 2
        # Pipes fan out further between crowded layers, and need more room to bend.
        room = gap + min(max(crowd[layer], crowd[layer + 1]), 16) * 1.5 if layer + 1 in longest else 4
        reach += longest[layer] + room
    return bands, reach


def _placed(graph: _Graph, texts: Sequence[str], sizes: Sequence[Point], sideways: bool) -> Diagram:
    def turned(along: float, across: float) -> Point:
        return (along, across) if sideways else (across, along)

    layer = [node[2] for node in graph.nodes]
    lengths, widths = (list(side) for side in zip(*(turned(*size) for size in sizes), strict=True))
    sides = defaultdict[tuple[int, int], list[int]](list)  # a node's neighbours, by their layer
    links = []
    for _, route in graph.routes:
        for one, other in itertools.pairwise(route):
            links.append((one, other) if layer[one] < layer[other] else (other, one))
            sides[one, layer[other]].append(other)
            sides[other, layer[one]].append(one)
    for (node, _), others in sides.items():
        if len(others) > 1:
            widths[node] = max(widths[node], PORT * (len(others) + 1))
    across = layers.arrange(layer, [width + 14 for width in widths], links)
    bands, length = _bands(graph, lengths, 22 if sideways else 14)
    ports = {}
    for (node, _), others in sides.items():
        for slot, other in enumerate(sorted(others, key=across.__getitem__), 1):
            ports[node, other] = across[node] + widths[node] * (slot / (len(others) + 1) - 0.5)

    pipes = []
    for name, route in graph.routes:
        way = 1 if layer[route[1]] > layer[route[0]] else -1
        points = [(bands[layer[route[0]]][0], ports[route[0], route[1]])]
        tip = bands[layer[route[-1]]][0] - way * lengths[route[-1]] / 2
        for one, other in itertools.pairwise(route):
            start = bands[layer[one]][0] + way * bands[layer[one]][1]
            end = bands[layer[other]][0] - way * (bands[layer[other]][1] + ARROW * (other == route[-1]))
            leave, enter, middle = ports[one, other], ports[other, one], (start + end) / 2
            points += [(start, leave)] * 3 + [(middle, leave), (middle, enter), (end, enter)]
        points += [(base := tip - way * ARROW, enter)] * 3
        head = [(tip, enter), (base, enter - ARROW / 2), (base, enter + ARROW / 2)]
        pipes.append(Pipe(name, [turned(*point) for point in points], [turned(*point) for point in head]))
    boxes = [
        Box(
            kind,
            name,
            texts[node],
            turned(bands[at][0], across[node]),
            turned(lengths[node], widths[node]),
        )
        for node, (kind, name, at) in enumerate(graph.nodes)
        if kind
    ]
    breadth = max(middle + width / 2 for middle, width in zip(across, widths, strict=True)) + 7
    return Diagram(boxes, pipes, turned(length, breadth))
