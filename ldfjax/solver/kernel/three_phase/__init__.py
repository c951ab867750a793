"""The loops of the three-phase model: a sparse factorisation, and the jobs that use it."""
