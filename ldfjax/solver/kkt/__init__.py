"""The KKT system of a Newton step, and its block elimination."""
