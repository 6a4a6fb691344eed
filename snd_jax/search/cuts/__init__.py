"""Cutting planes: linear inequalities that every feasible design keeps, with HiGHS to minimise over them."""
