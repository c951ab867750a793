"""The dense objects of the paper, in its own symbols. They describe the linear model."""
