"""A case as a search problem for the colony, and a reference by dynamic programming."""
