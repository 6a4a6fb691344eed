"""The continuous problem, in which a sensor may be bought in part."""
