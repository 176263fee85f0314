"""Array routines whose form is owed to XLA: draws, sorting, linear algebra, branching."""
