"""How a problem is searched: the method, and what it uses and cannot use. `search/plan.py` works it out."""

from dataclasses import dataclass, field


@dataclass(frozen=True)
class Plan:
    """What a search uses, and why anything faster does not apply."""

    method: str
    reason: str
    """Why this method."""
    kernels: tuple[str, ...] = ()
    """How each criterion is scored."""
    heuristics: tuple[str, ...] = ()
    cuts: tuple[str, ...] = ()
    bounds: tuple[str, ...] = ()
    unused: dict[str, str] = field(default_factory=dict)
    """The reason why each other kernel, heuristic, cut or bound of the method does not apply."""

    def lines(self) -> list[str]:
        """The plan as sentences, without the method."""
        used = {
            "Scoring": self.kernels,
            "Heuristics": self.heuristics,
            "Cuts": self.cuts,
            "Bounds": self.bounds,
        }
        found = [f"{title}: {'; '.join(names)}." for title, names in used.items() if names]
        return found + [
            f"Not used: {name}, because {reason.rstrip('.')}." for name, reason in self.unused.items()
        ]
