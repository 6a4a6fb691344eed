"""The two streams of random numbers that a config is drawn from."""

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
    """`shape` decides whatever changes the size of an array, and `numbers` all the rest.

    Nothing drawn from `numbers` may change how often `shape` is drawn from.
    """

    def __init__(self, family, seed, shape_attempt, attempt):
        name = zlib.crc32(family.encode())
        self.shape = Stream(np.random.PCG64([name, 0, seed // SEEDS_PER_SHAPE, shape_attempt]))
        self.numbers = Stream(np.random.PCG64([name, 1, seed, attempt]))
