"""The inequalities: a pair of bounds, many such pairs on one variable, and a rating."""
