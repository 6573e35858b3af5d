"""What the river commands do: each calls one job, and writes its files."""
