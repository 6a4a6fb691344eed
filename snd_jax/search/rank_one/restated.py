"""A problem restated for rank-one updates: blocks of channels, and the groups of variances that matter.

A block is one linear Gaussian model, such as a scenario. A group is one figure that is minimised or limited:
a key's variance, a weighted sum of variances, or a log determinant. Tables are (options, places).
"""

import dataclasses
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np

from snd_jax.arrays import Floats, Ints
from snd_jax.criteria.structure import Part, Structure
from snd_jax.estimation.models import CovarianceModel, DenseModel, GraphModel, Model
from snd_jax.estimation.updates.covariance import as_covariance
from snd_jax.estimation.updates.dense import without_keys
from snd_jax.kernels.dense.echelon import triangular_root
from snd_jax.problem import FINITE, prices_of
from snd_jax.problem.space import Space
from snd_jax.search.rank_one.channels import ChannelTable
from snd_jax.search.rank_one.scope import form_of

LOGARITHMS = ("log_det", "divergence", "entropy")


@dataclass(eq=False)
class Block:
    table: ChannelTable
    channels: Any  # the table's, or those of the unknowns that are of no interest
    group: Ints  # of each key; empty for a log determinant
    weights: Floats  # on each key's variance in its group
    log_group: int = 0
    log_factor: float = 0.0  # on log det Σ of all the block's unknowns; negative for those of no interest
    linear: Floats | None = None  # what each option adds to `log_group`
    reference: tuple[Floats, Floats] | None = (
        None  # what a divergence's reference reads, by channel and prior
    )


class Restated:
    def __init__(self, space: Space, *, on_graph: bool = True) -> None:
        """Without `on_graph`, a flowsheet is written as dense rows."""
        self.space, problem = space, space.problem
        self.form = form_of(problem) if on_graph or form_of(problem) != "graph" else "dense"
        objective = problem.objectives[0]
        self.is_priced = objective.traits.linear
        self.prices = space.totals(prices_of(objective)) if self.is_priced else np.zeros(space.valid.shape)
        self.blocks: list[Block] = []
        self._groups: list[Floats] = []
        self._shared: dict[Any, tuple[Part, Model, list[Ints], list[Floats]]] = {}
        if not self.is_priced:
            self._add(objective.structure(), np.nan)
        for requirement in problem.require:
            if not requirement.criterion.traits.linear:
                self._add(requirement.criterion.structure(), requirement.ceiling)
        for part, model, groups, weights in self._shared.values():
            table = ChannelTable(space, part, model)
            self.blocks.append(Block(table, table.channels, np.concatenate(groups), np.concatenate(weights)))
        self.limit, term, self.power, self.offset = np.hstack(self._groups)
        """For each group, as in `annealing.Groups`. `offset` is the constant in its level."""
        self.term = term.astype(np.int64)

    def _new_groups(self, count: int, limit: float, term: int, power: float) -> Ints:
        """Groups with a limit each form a term of their own."""
        start = sum(table.shape[1] for table in self._groups)
        self._groups.append(np.tile([[limit], [term if np.isnan(limit) else -1], [power], [0.0]], count))
        return np.arange(start, start + count)

    def _add(self, structure: Structure, ceiling: float) -> None:
        """Add the groups of one criterion. `ceiling` is NaN for the objective."""
        summed = [part for part in structure.parts if part.measure not in ("max", "max_sd")]
        total = None
        if summed and not structure.is_worst:
            total = (
                self._new_groups(1, ceiling, 0, all(part.measure == "sum" for part in summed)),
                self._groups[-1],
            )
        for number, part in enumerate(structure.parts):
            model, term = self._model_of(part), 0 if structure.is_worst else number + 1
            if part.measure in ("max", "max_sd"):
                power = 0.5 if part.measure == "max_sd" else 1.0
                limit = np.copysign(min(abs(ceiling), FINITE**power) ** (1 / power), ceiling)
                groups = self._new_groups(len(part.weights), limit, term, power)
                self._add_variances(part, model, groups, part.weights * part.factor ** (1 / power))
                continue
            group, record = total or (
                self._new_groups(1, ceiling, 0, part.measure == "sum"),
                self._groups[-1],
            )
            record[3] += part.factor * part.offset
            if part.measure == "sum":
                self._add_variances(part, model, group.repeat(len(part.weights)), part.weights * part.factor)
            else:
                record[3] += part.factor * self._add_log_det(part, model, int(group[0]))

    def _model_of(self, part: Part) -> Model:
        model = part.model
        is_kept = isinstance(model, GraphModel) and self.form == "graph"
        is_kept |= isinstance(model, CovarianceModel) and part.measure not in ("log_det", "divergence")
        if is_kept or (dense := model.dense) is None:
            return model
        has_other_unknowns = part.measure in LOGARITHMS[:2] and len(dense.keys) < dense.rows.shape[1]
        return dense if has_other_unknowns else as_covariance(dense) or dense

    def _add_variances(self, part: Part, model: Any, groups: Ints, weights: Floats) -> None:
        """Criteria of one model share a block. A key of no weight must still be estimable."""
        if (is_idle := weights == 0).any() and self.form != "filter":
            groups, weights = groups.copy(), np.where(is_idle, 1.0, weights)
            groups[is_idle] = self._new_groups(int(is_idle.sum()), FINITE, 0, 1.0)
        name: Any = len(self._shared)
        if len(self.space.problem.require) > self.is_priced and isinstance(model, DenseModel | GraphModel):
            read: tuple[Any, ...] = (
                (model.rows, model.prior)
                if isinstance(model, DenseModel)
                else (*vars(model.graph).values(), model.stream)
            )
            fields = *read, model.variance, part.owners, part.lost, part.lost_together is None
            name = tuple(hash(np.asarray(field).tobytes()) for field in fields)
        if name in self._shared:
            _, earlier, earlier_groups, earlier_weights = self._shared[name]
            model = dataclasses.replace(model, keys=np.concatenate([earlier.keys, model.keys]))  # type: ignore[attr-defined]
            self._shared[name] = part, model, [*earlier_groups, groups], [*earlier_weights, weights]
        else:
            self._shared[name] = part, model, [groups], [weights]

    def _add_log_det(self, part: Part, model: Model, group: int) -> float:
        """Returns the constant that the fit's `log_det` leaves out."""
        if part.measure == "entropy" and isinstance(model, DenseModel):
            model = dataclasses.replace(model, keys=triangular_root(model.prior))
        table, constant = ChannelTable(self.space, part, model), 0.0
        prices = np.zeros(len(part.owners)) if part.prices is None else part.prices
        if part.measure == "entropy":  # it is log det Σ, less the log variances of the readings' noise
            prices = prices + table.log_information(len(prices))
        elif isinstance(model, CovarianceModel):
            constant = np.linalg.slogdet(model.covariance[np.ix_(model.keys, model.keys)])[1]
        linear, installed = table.totals(prices) if prices.any() else (None, 0.0)
        no_keys = np.zeros(0, np.int64), np.zeros(0)
        scaled = None if linear is None else part.factor * linear
        self.blocks.append(Block(table, table.channels, *no_keys, group, part.factor, scaled))
        if isinstance(model, DenseModel) and len(model.keys) < model.rows.shape[1]:
            others, inverse = without_keys(model)
            self.blocks.append(Block(table, table.of_dense(others), *no_keys, group, -part.factor))
            if part.reference is not None:
                shift = inverse @ part.reference * part.factor**0.5
                self.blocks[-1].reference = model.rows[table.readings] @ shift, model.prior @ shift
        return constant + installed

    @cached_property
    def finest(self) -> Ints:
        """At each place, the option that gives most of the information that any gives."""
        shares = sum(
            block.table.by_place(block.table.information[0] / np.maximum(block.table.best, 1e-300))
            for block in self.blocks
        )
        return np.where(self.space.valid, shares, -1).argmax(axis=0)

    @cached_property
    def constraints(self) -> tuple[Any, Floats, Floats]:
        """The rows that join several places, each scaled to a largest coefficient of 1, and their bounds."""
        from scipy import sparse

        problem = self.space.problem
        rows = [problem.constraints.linear()]
        matrix, lower, upper = rows[0].A, rows[0].lb, rows[0].ub
        for need in problem.require:
            if need.criterion.traits.linear:
                matrix = sparse.vstack(
                    [matrix, sparse.csr_array(prices_of(need.criterion)[None])], format="csr"
                )
                lower, upper = np.append(lower, -np.inf), np.append(upper, need.ceiling)
        # A row within one place has already removed that place's options.
        places = sparse.csr_array((np.ones(problem.size), (np.arange(problem.size), problem.places)))
        is_linking = np.diff((abs(matrix) @ places).indptr) > 1
        is_linking[len(rows[0].lb) :] = True
        matrix = matrix[np.flatnonzero(is_linking)]
        scale = np.maximum(abs(matrix).max(axis=1).toarray().ravel(), 1e-300)
        scaled = sparse.csc_array(sparse.diags_array(1 / scale) @ matrix)
        return scaled, lower[is_linking] / scale, upper[is_linking] / scale

    def activity(self, choices: Ints) -> Floats:
        """The value of each constraint's left side."""
        matrix = self.constraints[0]
        return np.asarray(matrix[:, np.flatnonzero(self.space.masks(choices[None])[0])].sum(axis=1))

    def violation(self, choices: Ints) -> float:
        """How far a design is from meeting the constraints."""
        (_, lower, upper), activity = self.constraints, self.activity(choices)
        return float(np.maximum(np.maximum(activity - upper, lower - activity) - 1e-9, 0).sum())

    def overloads(self, choices: Ints, options: Ints) -> Ints:
        """For each place, the number of constraints whose upper side its entry of `options` would break."""
        (matrix, _, upper), size = self.constraints, self.space.problem.size
        is_over = np.flatnonzero(
            matrix.data > np.maximum(upper - self.activity(choices), 0)[matrix.indices] + 1e-10
        )
        counts = np.bincount(np.searchsorted(matrix.indptr, is_over, side="right") - 1, minlength=size + 1)
        return counts[self.space.members[options, self.space.index]].max(axis=-1)

    def usage(self, members: Ints) -> tuple[Ints, Floats]:
        """The constraints that involve some of `Space.members`, and what each such option adds to them."""
        matrix = self.constraints[0]
        columns = matrix[:, np.minimum(members, matrix.shape[1] - 1).ravel()]
        involved = np.unique(columns.indices)
        table = columns[involved].toarray().reshape(len(involved), *members.shape)
        return involved, (table * (members < matrix.shape[1])).sum(axis=-1)
