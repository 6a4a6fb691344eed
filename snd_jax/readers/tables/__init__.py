"""Stream tables and sensor catalogues: from rows of cells to checked records."""
