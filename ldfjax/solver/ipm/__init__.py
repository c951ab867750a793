"""The interior-point method, as formulas at one bus and one offer."""
