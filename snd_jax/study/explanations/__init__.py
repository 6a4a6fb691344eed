"""Why a design does as well as it does: uncertainty budgets, contributions, and the limits that it misses."""
