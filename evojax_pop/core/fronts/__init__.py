"""Several objectives: their ordering, the archive and the front."""
