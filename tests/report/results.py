"""Made-up results that use every key, with names that markup, mathtext and legends would mangle."""

import numpy as np

AWKWARD = ["<script>alert(1)</script>", r"$\frac{a$ & $b$", "_hidden", '"流量" {x}']


def sensor(at, kind="orifice", period=None):
    return {"at": at, "sensor": kind, "period": period}


def details(*sds):
    return {
        "variables": [
            {"name": name, "sd": sd, "redundant": sd is not None}
            for name, sd in zip(AWKWARD, sds, strict=True)
        ],
        "not_estimable": [name for name, sd in zip(AWKWARD, sds, strict=True) if sd is None],
    }


def run(**changes):
    first, second, third, fourth = map(sensor, AWKWARD)
    chart = {
        "title": AWKWARD[1],
        "x_label": AWKWARD[1],
        "y_label": AWKWARD[0],
        "x": AWKWARD,
        "series": {name: [1 + index, 30, None, 400] for index, name in enumerate(AWKWARD)},
        "log_y": True,
    }
    return {
        "sweep": {},
        "objectives": ["a"],
        "method": "exact",
        "status": "feasible",
        "value": 8.0,
        "bound": 6.0,
        "cost": 4300.0,
        "sensors": [first, second],
        "installed": [third],
        "ties": [[first, fourth]],
        "tie_costs": [4100.0],
        "runners_up": [{"sensors": [second, fourth], "value": 8.25, "cost": 3900.0}],
        "evaluated": 1234,
        "seconds": 0.5,
        "notes": [AWKWARD[0]],
        "stopped": "time_limit",
        "details": details(1.5, 0.25, 1.0, 2.0) | {"charts": [chart], "slowest_mode": 0.875},
        "before": {"value": None, "details": details(None, None, 3.0, None)},
        "contributions": [
            first | {"cost": 1800.0, "value_without": 12.5},
            second | {"cost": 2500.0, "value_without": None, "variables_lost": [AWKWARD[1]]},
        ],
        "requirements": [
            {
                "name": "require.0 (g)",
                "label": "largest variance",
                "value": 4.0,
                "at_most": 4.5,
                "details": {},
            }
        ],
        "history": [[0.1, None, 2.0], [0.2, 11.0, 4.0], [0.5, 8.0, 6.0]],
        "weights": [
            candidate | {"weight": weight, "chosen": candidate != fourth}
            for candidate, weight in ((first, 0.9), (fourth, 0.3), (second, 0.8))
        ],
    } | changes


def front_run():
    front = [
        {"sensors": [sensor(name)], "values": values, "cost": values[0]}
        for name, values in zip(AWKWARD, ([10, 90], [20, 25], [50, 20], [90, 18]), strict=True)
    ]
    chosen = {"sensors": front[1]["sensors"], "value": 20, "cost": 20, "bound": None, "status": "optimal"}
    contributions = [sensor(AWKWARD[1]) | {"cost": 20, "value_without": 70}]
    return run(objectives=["cost", "a"], front=front, knee=1, contributions=contributions, **chosen)


def failed_run(**changes):
    nothing = {"sensors": [], "value": None, "bound": None, "cost": None, "details": {}, "history": []}
    bare = {key: value for key, value in run().items() if key not in ("before", "contributions", "weights")}
    return (
        bare | nothing | {"status": "infeasible", "notes": ["The cheapest budget that works is 7."]} | changes
    )


def result(*runs, streams=None):
    ends = [
        {"to": "<b>mixer"},
        {"from": "<b>mixer", "to": "tee"},
        {"from": "tee", "to": "<b>mixer"},
        {"from": "tee", "to": "Store"},
    ]
    streams = streams or [{"name": name} | units for name, units in zip(AWKWARD, ends, strict=True)]
    plant = {"kind": "flowsheet", "streams": streams, "surroundings": ["Store"]}
    return {
        "format": 2,
        "version": "0",
        "name": "case",
        "config": {"title": AWKWARD[0], "plant": plant},
        "runs": list(runs),
    }


def budget_sweep(values):
    points = [{"limits.budget": 10 * (index + 1)} for index in range(len(values))]
    return result(
        *(
            failed_run(sweep=point)
            if value is None
            else run(sweep=point, value=value, bound=value, status="optimal")
            for point, value in zip(points, values, strict=True)
        )
    )


def random_streams(size, seed):
    """A plant with feeds, products, bypasses, parallel pipes and recycles, some of them long."""
    rng, units = np.random.default_rng(seed), max(size * 2 // 5, 2)
    streams = []
    for index in range(size):
        tail = int(rng.integers(-1, units))
        head = int(
            rng.integers(units) if rng.random() < 0.1 or tail < 0 else tail + rng.choice([1, 1, 2, 3, -2])
        )
        ends = {
            "from": f"Unit {tail}" * (tail >= 0),
            "to": f"Unit {head}" * (0 <= head < units and head != tail),
        }
        streams.append({"name": f"FT-{index}"} | {end: unit for end, unit in ends.items() if unit})
    return streams
