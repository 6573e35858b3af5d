"""Case files, and the tables that they point to."""
