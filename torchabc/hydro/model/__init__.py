"""The cascade: its figures, its equations, its limits, and a schedule."""
