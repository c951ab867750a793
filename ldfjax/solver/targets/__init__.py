"""What turns the loops of `kernel` into machine code, and calls it from an XLA program.

A target gives the loops their numbers and tables, and launches them. The files here serve both.
"""
