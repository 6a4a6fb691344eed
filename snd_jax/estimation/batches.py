"""The shapes of a batch: a weight on each reading going in, and one value for each row coming out."""

from jaxtyping import Array, Float

Masks = Float[Array, "batch n"]
Values = Float[Array, " batch"]
