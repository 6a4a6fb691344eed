"""Branch and bound: the node queue, the branching rule and the node bounds."""
