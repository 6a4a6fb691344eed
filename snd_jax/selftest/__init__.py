"""`snd selftest`: each compiled kernel, on the user's device, against plain NumPy and SciPy."""

from snd_jax.selftest import dense as dense
from snd_jax.selftest import dynamic as dynamic
from snd_jax.selftest import experiments as experiments
from snd_jax.selftest import fields as fields
from snd_jax.selftest import graph as graph
from snd_jax.selftest import gross_errors as gross_errors
from snd_jax.selftest import readings as readings
from snd_jax.selftest import searches as searches
from snd_jax.selftest.runner import CHECKS as CHECKS
from snd_jax.selftest.runner import Outcome as Outcome
from snd_jax.selftest.runner import run_check as run_check
