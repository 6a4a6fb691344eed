"""The criterion `sampled_kld`."""

from typing import TYPE_CHECKING, Annotated, Any, Literal

import numpy as np
from pydantic import Field

from snd_jax import arrays
from snd_jax.config.tables.base import Figures, InterestTable, Matrix, Meaning, Names, Table, register
from snd_jax.config.tables.steady_criteria import GaussianReference, steady_arguments
from snd_jax.errors import InputError, located
from snd_jax.plants.candidates import Network
from snd_jax.plants.noise.distributions import JointMixture

if TYPE_CHECKING:
    from snd_jax.criteria.base import Criterion


class JointMixtureKeys(Table):
    """`means` and `sds` have an entry per component: a number, or a row with one per variable."""

    weights: Figures
    """The chance of each component."""
    means: Matrix = 0.0
    """The mean of each component: a number, or a row with one per variable."""
    sds: Matrix
    """The standard deviation of each component: a number, or a row with one per variable."""

    def model(self, size: int) -> JointMixture:
        components = np.size(self.weights)

        def table(key: str) -> arrays.Floats:
            figures = getattr(self, key)
            if np.ndim(figures) < 2:
                return np.tile(arrays.vector(key, figures, components)[:, None], size)
            return arrays.matrix(key, figures, rows=components, columns=size)

        variances = [arrays.vector("sds", row, size, sign="positive") ** 2 for row in table("sds")]
        return JointMixture(self.weights, table("means"), variances)


class AnyReference(GaussianReference):
    """The wanted distribution of the estimation errors: a Gaussian, a mixture, or draws (one per row)."""

    mixture: JointMixtureKeys | None = None
    """In place of `covariance`: the wanted errors as a mixture of Gaussians."""
    samples: Matrix | None = None
    """In place of `covariance`: draws of the wanted errors, one per row."""

    def arguments(self, size: int) -> dict[str, Any]:
        if sum(given is not None for given in (self.covariance, self.sd, self.mixture, self.samples)) != 1:
            raise InputError("`reference` needs exactly one of `covariance`, `sd`, `mixture` and `samples`.")
        if self.mixture is None and self.samples is None:
            return {"reference": self.spread(size), "shift": self.mean}
        if self.mean is not None:
            raise InputError("`reference.mean` goes with `covariance` or `sd` only.")
        if self.mixture is None:
            return {"reference_samples": self.samples}
        with located("reference.mixture"):
            return {"reference": self.mixture.model(size)}


@register
class SampledDivergence(InterestTable):
    """The divergence of `kld` for [any noise](non-gaussian-noise.md), by Monte Carlo."""

    meaning = Meaning("sampled divergence", counts_bias=True, of_primaries=True)

    criterion: Literal["sampled_kld"]
    of: Names | None = None
    """The variables of interest, which must be independent; default: an independent set, which the result
    names."""
    samples: Annotated[float, Field(gt=0, multiple_of=1)] | None = None  # a float, so that 2e6 will do
    """The number of Monte Carlo draws; default: 131,072 for one variable and 32,768 for several."""
    seed: Annotated[int, Field(ge=0)] = 0
    """The seed of the draws."""
    reference: AnyReference | None = None
    """The wanted errors, as a covariance or a table; default: the errors with every place fully equipped."""

    def build(self, network: Network) -> "Criterion":
        network.independent_variances()
        arguments = steady_arguments(network, self.of, independent=True)
        del arguments["variance"], arguments["covariance"]
        if self.reference is None:
            arguments["reference_mask"] = network.fullest()
        else:
            arguments |= self.reference.arguments(len(arguments["of"]))
        from snd_jax.criteria.non_gaussian.sampled import sampled_kld

        return sampled_kld(
            noise=[candidate.noise or candidate.variance for candidate in network.candidates],
            samples=None if self.samples is None else int(self.samples),
            seed=self.seed,
            sensors=[network.label(index) for index in range(len(network.candidates))],
            **arguments,
        )
