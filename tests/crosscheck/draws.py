"""The streams of random numbers that a config is drawn from."""

import zlib

import numpy as np

# This many seeds in a row have one shape, and so share their compiled programs.
SEEDS_PER_SHAPE = 40


class Stream(np.random.Generator):
    def chance(self, probability):
        return bool(self.random() < probability)

    def pick(self, items):
        """One of `items`, as it is. Repeat an item to make it likelier."""
        return items[self.integers(len(items))]

    def some(self, items, count):
        """Up to `count` of `items`, in their order."""
        return [items[index] for index in sorted(self.permutation(len(items))[:count])]


class Draws:
    """`shape` decides the sizes of arrays, `terms` the prices and limits, and `numbers` all the rest.

    Nothing drawn from the other two may change how often `shape` is drawn from. With `one_plant`, the seeds
    of a shape have the same `numbers` too, and differ in their `terms` alone.
    """

    def __init__(self, family, seed, shape_attempt, attempt, one_plant=False):
        name, shape = zlib.crc32(family.encode()), [seed // SEEDS_PER_SHAPE, shape_attempt]
        self.shape = Stream(np.random.PCG64([name, 0, *shape]))
        self.terms = Stream(np.random.PCG64([name, 1, seed, attempt]))
        self.numbers = Stream(np.random.PCG64([name, 2, *shape])) if one_plant else self.terms
