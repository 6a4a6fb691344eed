"""The criteria `cost`, `count`, `a`, `g`, `d`, `e`, `t` and `kld`."""

from typing import TYPE_CHECKING, Any, ClassVar, Literal

from pydantic import model_validator

from snd_jax import arrays
from snd_jax.config.tables.base import (
    Covariance,
    CriterionTable,
    Figures,
    InterestTable,
    Meaning,
    Names,
    Table,
    register,
)
from snd_jax.errors import InputError
from snd_jax.plants.candidates import Network
from snd_jax.plants.measurement import model_of

if TYPE_CHECKING:
    from snd_jax.criteria.base import Criterion


def steady_arguments(network: Network, of: list[str] | None, *, independent: bool) -> dict[str, Any]:
    """A steady-state criterion's dense arguments. `of` defaults to the primaries, or to all variables."""
    return model_of(network).arguments(of, independent=independent)


@register
class Price(CriterionTable):
    """The price, or the number, of the new sensors."""

    meaning: ClassVar = {
        "cost": Meaning("cost of the new sensors", "currency", is_price=True),
        "count": Meaning("number of new sensors", is_price=True),
    }

    criterion: Literal["cost", "count"]

    def build(self, network: Network) -> "Criterion":
        from snd_jax.criteria.linear import cost

        return cost(network.costs if self.criterion == "cost" else ~network.installed)


@register
class Variances(InterestTable):
    """The sum, or the largest, of the variances of the estimates of `of`."""

    meaning: ClassVar = {
        "a": Meaning("total variance", "variance"),
        "g": Meaning("largest variance", "variance"),
    }

    criterion: Literal["a", "g"]
    of: Names | None = None
    """The variables of interest; default: every variable."""
    weights: Figures | None = None
    """A factor on the variance of each variable of `of`; default: 1."""

    def build(self, network: Network) -> "Criterion":
        model = model_of(network)
        of = model.of_interest(self.of, independent=False)
        from snd_jax.criteria.steady.builders import a_optimal, g_optimal

        return (a_optimal if self.criterion == "a" else g_optimal)(model, of=of, weights=self.weights)


@register
class Ellipsoid(InterestTable):
    """With Σ the covariance of the estimates of `of`: `d` is log det Σ, `e` is minus the least eigenvalue of
    Σ⁻¹, and `t` is minus the trace of Σ⁻¹."""

    meaning: ClassVar = {
        "d": Meaning("log det covariance", of_primaries=True),
        "e": Meaning("−least information", of_primaries=True),
        "t": Meaning("−total information", of_primaries=True),
    }

    criterion: Literal["d", "e", "t"]
    of: Names | None = None
    """The variables of interest, which must be independent; default: an independent set, which the result
    names."""

    def build(self, network: Network) -> "Criterion":
        model = model_of(network)
        of = model.of_interest(self.of, independent=True)
        from snd_jax.criteria.steady.builders import d_optimal, e_optimal, t_optimal

        return {"d": d_optimal, "e": e_optimal, "t": t_optimal}[self.criterion](model, of=of)


class GaussianReference(Table):
    """The wanted distribution of the estimation error of the variables of interest."""

    covariance: Covariance | None = None
    """The covariance of the wanted errors."""
    sd: Figures | None = None
    """In place of `covariance`: their standard deviations."""
    mean: Figures | None = None
    """Their mean; default: 0."""

    @model_validator(mode="before")
    @classmethod
    def _bare_covariance(cls, data: Any) -> Any:
        return data if isinstance(data, dict) else {"covariance": data}

    def spread(self, size: int) -> arrays.Floats:
        """The covariance matrix."""
        if (self.covariance is None) == (self.sd is None):
            raise InputError("`reference` needs exactly one of `covariance` and `sd`.")
        if self.sd is None:
            return arrays.covariance("reference", self.covariance, size, definite=True)
        return arrays.covariance("reference", arrays.vector("sd", self.sd, size, sign="positive") ** 2, size)


@register
class Divergence(InterestTable):
    """The Kullback-Leibler divergence between the errors of the estimates and those of a reference."""

    meaning = Meaning("divergence", of_primaries=True)

    criterion: Literal["kld"]
    of: Names | None = None
    """The variables of interest, which must be independent; default: an independent set, which the result
    names."""
    reference: GaussianReference | None = None
    """The wanted errors, as a covariance or a table; default: the errors with every place fully equipped."""

    def build(self, network: Network) -> "Criterion":
        model = model_of(network)
        of = model.of_interest(self.of, independent=True)
        from snd_jax.criteria.steady.builders import kld

        if (wanted := self.reference) is None:
            return kld(model, of=of, reference_mask=network.fullest())
        if wanted.covariance is None and wanted.sd is not None:  # a large plant has no room for a matrix
            reference = arrays.vector("sd", wanted.sd, len(of), sign="positive") ** 2
        else:
            reference = wanted.spread(len(of))
        return kld(model, of=of, reference=reference, shift=wanted.mean)
