"""The host: several scenarios in each vector register, and a thread for each core."""
