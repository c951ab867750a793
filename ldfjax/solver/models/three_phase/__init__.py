"""A network with a voltage on every wire, in kV, kA and siemens.

Its equations are `Y V + I(V) = J`. `Y` is the complex symmetric admittance matrix, `I` is what the
legs of loads and generators draw, and `J` is the source's current into a short circuit.
"""

NAME = "three phases"
