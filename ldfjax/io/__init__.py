"""Reading and writing feeders, scenarios and results. It knows nothing of solving."""
