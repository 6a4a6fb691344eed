"""Random [limits], and the designs that keep them, worked out from what the manual says of each key."""

import numpy as np

from tests.crosscheck.estimates import as_masks

# Candidates are forbidden or installed until the places allow no more designs than this.
MOST_DESIGNS = 4096
# A design that costs less than this share more than a budget may count as within it, or not.
BUDGET_DOUBT = 2e-9


class Limits:
    """`table` is [limits], and `designs` has every design that keeps it. `narrow` applies one more limit."""

    def __init__(self, draws, candidates, per_place):
        self.candidates, self.per_place, shape = candidates, per_place, draws.shape
        self.places = list(dict.fromkeys(place for candidate in candidates for place in candidate.places))
        self.at = np.array([[place in candidate.places for place in self.places] for candidate in candidates])
        self.installed, self.forbidden = np.zeros((2, len(candidates)), bool)
        self.table = {"per_place": per_place, "installed": [], "forbidden": [], "replace": shape.chance(0.3)}
        for _ in range(shape.pick([0, 0, 1, 2]) + self.table["replace"]):
            self._install(shape)
        for _ in range(shape.pick([0, 0, 1])):
            self._forbid(shape)
        while len(designs := self._within_places()) > MOST_DESIGNS:
            shape.pick([self._install, self._forbid])(shape)
        self.prices = np.array([candidate.price for candidate in candidates]) * ~self.installed
        self.designs, self.masks = designs, as_masks(designs, len(candidates))
        self.is_sure = np.ones(len(designs), bool)
        """False where round-off decides whether the design is within a budget."""
        self.everything = self.masks
        """The designs before `narrow` took any out."""
        self._logical_limits(draws)

    def meant(self, *names):
        """The candidates that any of the names could mean."""
        return np.array([bool({one.name, *one.places} & set(names)) for one in self.candidates])

    def _name(self, shape, number):
        """A candidate's own name, or that of its place."""
        return shape.pick([self.candidates[number].name, self.candidates[number].places[0]])

    def _install(self, shape):
        name = shape.pick(self.candidates).name
        for number in np.flatnonzero(self.meant(name) & ~self.installed & ~self.forbidden)[:1]:
            if (self.at[self.installed].sum(axis=0) + self.at[number]).max() <= self.per_place:
                self.installed[number] = True
                self.table["installed"].append(name)

    def _forbid(self, shape):
        name = self._name(shape, shape.integers(len(self.candidates)))
        if not (self.meant(name) & (self.installed | self.forbidden)).any():
            self.forbidden |= self.meant(name)
            self.table["forbidden"].append(name)

    def _within_places(self):
        designs, held = np.zeros(1, int), np.zeros((1, len(self.places)), np.int8)
        for number in np.flatnonzero(~self.forbidden):
            fits = (held[:, self.at[number]] < self.per_place).all(axis=1)
            without = len(designs) * (self.table["replace"] or not self.installed[number])
            designs = np.append(designs[:without], designs[fits] | 1 << number)
            held = np.vstack([held[:without], held[fits] + self.at[number]])
        # An installed sensor is taken out only where others fill its place.
        for number in np.flatnonzero(self.installed):
            kept = (designs >> number & 1 == 1) | (held[:, self.at[number]] == self.per_place).any(axis=1)
            designs, held = designs[kept], held[kept]
        return designs

    def narrow(self, kept):
        self.designs, self.masks, self.is_sure = self.designs[kept], self.masks[kept], self.is_sure[kept]

    def spend_at_most(self, prices, budget):
        spent = self.masks @ prices
        self.is_sure &= spent <= budget * (1 + 1e-14)
        self.narrow(spent <= budget * (1 + BUDGET_DOUBT))

    def _logical_limits(self, draws):
        """`required`, `together` and `groups`, drawn so that one design keeps them all."""
        shape, sizes = draws.shape, self.masks.sum(axis=1)
        witness = shape.pick(self.masks[sizes >= np.quantile(sizes, 0.7)])
        if shape.chance(0.25) and (bought := np.flatnonzero(witness & ~self.installed)).size:
            self.table["required"] = [name := self._name(shape, shape.pick(bought))]
            self.narrow(self.masks[:, self.meant(name) & ~self.installed].any(axis=1))
        names = dict.fromkeys(self._name(shape, number) for number in np.flatnonzero(witness))
        if shape.chance(0.25) and len(names := shape.some(list(names), shape.pick([2, 2, 3]))) > 1:
            self.table["together"] = [names]
            present = np.array([self.masks[:, self.meant(name)].any(axis=1) for name in names])
            self.narrow(present.all(axis=0) | ~present.any(axis=0))
        groups = self.table["groups"] = []
        for _ in range(shape.pick([0, 0, 0, 1, 2])):
            groups.append(group := {"at": shape.some(self.places, shape.integers(2, 5))})
            members = self.meant(*group["at"])
            held, there = self.masks[:, members].sum(axis=1), int(witness[members].sum())
            for key in shape.pick([["at_least"], ["at_most"], ["at_least", "at_most"], ["budget"]]):
                group[key] = {"at_least": min(there, 2), "at_most": there}.get(key)
            self.narrow((held >= group.get("at_least", 0)) & (held <= group.get("at_most", np.inf)))
        for group in groups:
            if "budget" in group:
                prices = self.prices * self.meant(*group["at"])
                group["budget"] = float(max(prices @ witness, prices @ draws.terms.pick(self.masks)))
                self.spend_at_most(prices, group["budget"])

    def limit_purchases(self, draws, keys):
        """Add those of `count` and `budget` that are in `keys`. A budget is often a design's very price."""
        rng, bought = draws.terms, self.masks[:, ~self.installed].sum(axis=1)
        if "count" in keys:
            self.table["count"] = int(max(rng.pick(bought), rng.pick(bought)))
            self.narrow(bought == self.table["count"])
        if "budget" in keys:
            price = max(self.prices @ rng.pick(self.masks), self.prices @ rng.pick(self.masks))
            self.table["budget"] = float(price * rng.pick([1, 1, 1.07]))
            self.spend_at_most(self.prices, self.table["budget"])
