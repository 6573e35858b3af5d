"""Tables, figures and pages. They are made from results, and know nothing of how a study ran."""
