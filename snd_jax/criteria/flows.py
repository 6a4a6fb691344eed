"""Where release 0.2.0 kept the hook `flow_variances`."""

from snd_jax.criteria.released import FlowVariances, OnFlowsheet, flows_of

__all__ = ["FlowVariances", "OnFlowsheet", "flows_of"]
