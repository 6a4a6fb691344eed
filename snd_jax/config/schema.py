"""The config's JSON Schema, for editors. `python -m snd_jax.config.schema` prints docs/config.schema.json."""

import dataclasses
import json
import math
import sys
from typing import Any

from pydantic import TypeAdapter

from snd_jax.config.model import Config
from snd_jax.config.tables.base import Covariance
from snd_jax.search.registry import METHODS, Settings

# What an editor shows beside a key. "Table.key" takes precedence over "key".
DESCRIPTIONS = {
    "format": "The version of the config format.",
    "title": "The heading of the report.",
    "plant": "What is to be measured.",
    "sensors": "The sensor types on offer: one table each, or a CSV or xlsx catalogue.",
    "objective": "What to minimise. Two or more ask for the Pareto front.",
    "require": "Further criteria, each with its limit `at_most`.",
    "limits": "How much may be bought, and what is already there.",
    "search": "How to search.",
    "sweep": 'One run for each combination of values. The keys are those of --set, as in "limits.count".',
    # [plant]
    "kind": "How the plant is given.",
    "streams": "The streams, inline or as a CSV or xlsx stream table.",
    "surroundings": "Named feeds and products: units that have no mass balance.",
    "tanks": "Units with a hold-up, which can be measured under the unit's name.",
    "holdups": "The nominal contents of each tank.",
    "process_noise": "The covariance of the states' change in one step, for the Kalman criteria.",
    "exact_junctions": "Whether the flows in time keep every junction exactly balanced.",
    "dt": "The length of one step.",
    "matrix": "The balances C x = 0, one per row.",
    "variables": "A name for each column of `matrix`; default x1, x2, ...",
    "nominal": "The usual value at each place. `percent` refers to it.",
    "rows": "What each place reads of the unknowns, one row per place.",
    "names": "A name for each place.",
    "prior": "The information matrix of the unknowns with no sensor at all.",
    "A": "The state matrix.",
    "B": "How unknown inputs move the states; goes with `input_noise`.",
    "C": "What each place reads of the states; default: each state.",
    "D": "How unknown inputs reach the readings.",
    "Q": "The process noise: a covariance per step, or an intensity if `continuous`.",
    "continuous": "Whether the model is dx/dt = A x + w, to be discretised with `dt`.",
    "states": "A name for each state.",
    "inputs": "A name for each input.",
    "input_noise": "The covariance of the unknown inputs' random walk.",
    "model": 'A bundled model, or "file.py:function", which needs --allow-code.',
    "settings": "The model's own arguments.",
    "state_scales": "The size of each state; default: its steady value.",
    "parameter_scales": "The size of each parameter; default: its nominal value.",
    "stiff": "Whether to integrate implicitly.",
    "tolerance": "The integrator's relative error in one step.",
    "max_steps": "The most steps of one integration.",
    "parameter_noise": "The intensity of the parameters' random walk, for the Kalman criteria.",
    "StreamRow.name": "The stream's name, which is also the place of a sensor on it.",
    "from": "The unit that the stream leaves; absent for a feed.",
    "to": "The unit that the stream enters; absent for a product.",
    "flow": "The nominal flow; negative if it runs against the pipe as drawn.",
    "StreamRow.installed": "Whether a meter is already on this stream.",
    # [[sensors]]
    "SensorTable.name": "The name of this sensor type.",
    "at": "The places where it fits; default: every place.",
    "cost": "The price of one sensor.",
    "SensorTable.percent": "The standard deviation of a reading, in percent of the nominal value.",
    "StreamRow.percent": "The standard deviation of a meter on this stream, in percent of its flow.",
    "sd": "The standard deviation, in the variable's own unit.",
    "variance": "The variance of a reading.",
    "SensorTable.covariance": "The covariance of the readings at `at`, for correlated noise.",
    "mixture": "Noise that is a mixture of Gaussians.",
    "MixtureKeys.weights": "The chance of each component.",
    "JointMixtureKeys.weights": "The chance of each component.",
    "means": "The mean of each component.",
    "sds": "The standard deviation of each component.",
    "student_t": "Noise with heavy tails.",
    "dof": "The degrees of freedom, above 2.",
    "laplace": "Noise with exponential tails.",
    "scale": "The density's own scale, in place of `sd`.",
    "recorded": "Noise fitted to recorded errors.",
    "errors": 'Readings minus true values: a list, or a column such as "log.csv:FT101".',
    "components": "The number of Gaussians to fit; default: chosen from the errors.",
    "periods": "The sampling periods on offer, in steps.",
    "sample_cost": "The price of one sample, paid for each within the horizon.",
    "failure_probability": "The chance that a sensor is biased.",
    "bias_sd": "The standard deviation of a failed sensor's bias, in the reading's unit.",
    "bias_in_sds": "The standard deviation of a failed sensor's bias, as a multiple of its noise's.",
    # [objective] and [[require]]
    "criterion": "The measure of a design. Lower is better.",
    "at_most": "In [[require]]: the limit, or one for each variable of `of`.",
    "of": "The variables of interest.",
    "weights": "A weight for each variable of interest.",
    "reference": "The wanted distribution of the estimation error; default: that with every sensor.",
    "covariance": "The covariance of the wanted errors.",
    "mean": "The mean of the wanted errors.",
    "AnyReference.mixture": "The wanted errors, as a mixture of Gaussians.",
    "AnyReference.samples": "Draws of the wanted errors, one per row.",
    "horizon": "How far ahead the criterion looks.",
    "average": "Take the mean over the horizon, and not its last step.",
    "worst": "Take the largest weighted variance, and not the sum.",
    "P0": "The covariance of the states at the start.",
    "unmeasured_variance": "The variance of a stand-in reading where there is no sensor; default: none.",
    "percent": "Whether figures are in percent of the nominal value, and not in the variable's unit.",
    "order": "How many sensors may be lost at once.",
    "significance": "The chance of a false alarm in the test for gross errors.",
    "power": "The chance with which a bias must be detected.",
    "prices": "The price of each variable of interest.",
    "window": "The time over which the loss is counted.",
    "life": "The number of windows that new sensors serve.",
    "discount_rate": "The interest per window.",
    "box": "An operator repairs any larger bias; in the reading's unit.",
    "box_percent": "An operator repairs any larger bias; in percent of the nominal value.",
    "elimination": "Whether the test removes only sensors that have failed, or whichever it blames.",
    "worst_case": "Take the largest single undetected bias, and draw nothing.",
    "measure": "How the observability matrix becomes one number.",
    "sizes": "The perturbations, as multiples of the scales.",
    "directions": "The signs of the perturbations.",
    "centring": "Whether a response is measured from the nominal reading, or from its own last one.",
    "linearised": "Use the linearised plant, in closed form.",
    "scaled": "Measure in scaled parameters, and not in their own units.",
    "full_matrix": "Perturb the states too.",
    "state_prior": "For an unknown initial state: the sampling interval over its scaled prior variance.",
    "filter": "Try the design in an extended Kalman filter.",
    "truth": "The true parameters in that trial.",
    "parameter_sd": "The filter's prior standard deviation of each parameter.",
    "state_sd": "The filter's prior standard deviation of each state.",
    "draws": "The number of noisy trials.",
    "samples": "The number of Monte Carlo draws.",
    "seed": "The seed of the random numbers.",
    # [limits]
    "count": "Buy exactly this many sensors.",
    "budget": "The most that the new sensors may cost.",
    "installed": "Sensors that are already there, as place, place:sensor or place@period. They are free.",
    "forbidden": "Places or sensors that are not to be bought.",
    "per_place": "The most sensors at one place, installed ones included.",
    # [search]
    "method": "The search. `auto` picks one from the size and the criteria.",
    "time_limit": "Seconds for each run.",
    "gap": "Stop once value minus bound is at most this share of the value.",
    "precision": "The precision of the screening pass.",
    "starts": "relax: the number of starting points.",
    "roundings": "relax: the number of random roundings.",
    "population": "genetic and nsga2: designs in a generation.",
    "generations": "genetic and nsga2: the most generations.",
    "crossover": "genetic and nsga2: the chance that a pair is crossed.",
    "mutation": "genetic and nsga2: the chance that a place changes.",
    "patience": "genetic: generations without progress before it stops.",
    "stopping_rule": "cutsets: end a branch once its objective rises.",
}


def _for_toml(node: Any) -> Any:
    """Without null, which TOML lacks, or pydantic's own keywords, and in an order that imports do not set."""
    if isinstance(node, list):
        return [_for_toml(item) for item in node]
    if not isinstance(node, dict):
        return node
    kept = {
        key: _for_toml(value)
        for key, value in node.items()
        if value is not None and key != "discriminator" and not (key == "title" and isinstance(value, str))
    }
    if "oneOf" in kept:
        kept["oneOf"].sort(key=json.dumps)
    if "anyOf" in kept:
        choices = [choice for choice in kept.pop("anyOf") if choice != {"type": "null"}]
        kept |= choices[0] if len(choices) == 1 else {"anyOf": choices}
    return kept


def schema() -> dict[str, Any]:
    """The schema checks keys and types. Shapes, names and files are checked when the config is read."""
    whole: dict[str, Any] = _for_toml(Config.model_json_schema())
    for name, table in {"Config": whole, **whole["$defs"]}.items():
        for key, field in table.get("properties", {}).items():
            if key == "reference":  # a bare covariance stands for the table
                table["properties"][key] = field = {"anyOf": [field, TypeAdapter(Covariance).json_schema()]}
            if text := DESCRIPTIONS.get(f"{name}.{key}", DESCRIPTIONS.get(key)):
                field.setdefault("description", text)
    search = whole["$defs"]["SearchTable"]["properties"]
    search["method"]["enum"] = ["auto", *METHODS]
    for setting in dataclasses.fields(Settings):
        bounds = zip(("minimum", "maximum"), setting.metadata.get("range", ()), strict=False)
        search[setting.name] |= {word: bound for word, bound in bounds if math.isfinite(bound)}
    return {"$schema": "https://json-schema.org/draft/2020-12/schema", "title": "snd_jax config"} | whole


def schema_text() -> str:
    return json.dumps(schema(), indent=1) + "\n"


if __name__ == "__main__":
    sys.stdout.write(schema_text())
