"""Reading tables as people save them: their cells, numbers, dates and units."""
