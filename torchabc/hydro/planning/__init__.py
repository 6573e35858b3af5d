"""A plan: the colony's schedule, polished by successive linear programming."""
