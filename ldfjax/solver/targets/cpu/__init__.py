"""The target for CPUs: scenarios in vector lanes, and across threads."""
