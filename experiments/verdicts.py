"""A row of the table that sets a paper's figure beside ours."""

from dataclasses import dataclass


@dataclass(frozen=True)
class Check:
    item: str  # the table and the case
    printed: str  # in the paper
    ours: str
    passed: bool  # whether ours is within tolerance of the reference: the printed value, or its correction
    verdict: str = "reproduced"  # or how and why ours differs from the printed value
