"""The two kinds of inequality: a pair of bounds, and a rating."""
