"""Operating rules: decisions that know the present and the past, and nothing later."""
