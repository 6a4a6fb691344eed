"""The proof of the cheapest design: cuts with fractions allowed, then a search in whole numbers."""

from collections.abc import Generator

from snd_jax.search.cuts.branch_and_cut import branch_and_cut
from snd_jax.search.cuts.highs import SolverError
from snd_jax.search.cuts.relaxation import Relaxation
from snd_jax.search.cuts.whole_numbers import prove_in_whole_numbers
from snd_jax.search.task import Task


class Master:
    def __init__(self, task: Task) -> None:
        self.task = task

    def steps(self) -> Generator[str | None, None, None]:
        """Raise the pool's bound until it meets the best design, or until HiGHS fails."""
        try:
            master = Relaxation(self.task)
            if not len(master.prices):
                self.task.pool.add(master.options.weights(master.lower)[None] > 0.5)
                self.task.pool.raise_bound(float("inf"))
                return
            yield from master.load()
            yield from master.root()
            if not self.task.pool.closed:
                yield from branch_and_cut(master) if master.has_dense_cuts else prove_in_whole_numbers(master)
        except SolverError as error:
            self.task.notes.append(error.note)
