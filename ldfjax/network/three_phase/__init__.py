"""A feeder with a voltage on every wire: its wiring, its numbers and their checks."""
