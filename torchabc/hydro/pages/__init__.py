"""The pages, figures and tables that show schedules."""
