"""The geometry of the flowsheet."""

import numpy as np
import pytest

from snd_jax.report.flowsheet.diagram import diagram
from snd_jax.report.flowsheet.layers import arrange, ranks
from tests.report.results import random_streams


def corners(boxes):
    low = np.array([box.corner for box in boxes])
    return low, low + [box.size for box in boxes]


@pytest.mark.parametrize(("size", "seed"), [(3, 0), (8, 1), (24, 2), (50, 3), (50, 4), (200, 5), (1000, 6)])
def test_no_boxes_overlap_and_every_pipe_joins_its_own_units(size, seed):
    streams = random_streams(size, seed)
    drawing = diagram({"streams": streams})
    low, high = corners(drawing.boxes)
    overlapping = ((low[:, None] < high) & (high[:, None] > low)).all(axis=2)
    assert overlapping.sum() == len(low)  # each with itself
    assert (low >= 0).all() and (high <= drawing.size).all()

    at = {box.name: index for index, box in enumerate(drawing.boxes) if box.kind == "unit"}
    for stream in streams:
        pipes = [pipe for pipe in drawing.pipes if pipe.name == stream["name"]]
        for end, point in (("from", pipes[0].points[0]), ("to", pipes[-1].head[0])):
            if end in stream:
                unit = at[stream[end]]
                assert (low[unit] - 1e-6 <= point).all() and (point <= high[unit] + 1e-6).all()
    assert {box.name for box in drawing.boxes if box.kind == "stream"} == {row["name"] for row in streams}


def test_the_drawing_grows_no_faster_than_the_plant():
    points = [
        sum(len(pipe.points) for pipe in diagram({"streams": random_streams(size, 0)}).pipes)
        for size in (100, 1000)
    ]
    assert points[1] < 15 * points[0]


def test_only_the_recycle_points_back():
    assert ranks(4, [(2, 0), (0, 3), (3, 2), (3, 1)], starts=[2]) == [1, 3, 0, 2]


def test_links_that_need_not_cross_do_not():
    links = [(0, 5), (1, 4), (2, 3), (1, 3), (0, 4)]
    centre = arrange([0, 0, 0, 1, 1, 1], [10] * 6, links)
    assert all((centre[a] - centre[c]) * (centre[b] - centre[d]) >= 0 for a, b in links for c, d in links)


def test_a_small_plant_runs_left_to_right_and_a_long_one_downwards():
    def chain(length):
        return diagram(
            {"streams": [{"name": f"S{k}", "from": f"U{k}", "to": f"U{k + 1}"} for k in range(length)]}
        ).size

    assert chain(3)[0] > chain(3)[1]
    assert chain(30)[0] < chain(30)[1]
