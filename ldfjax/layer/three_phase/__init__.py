"""The power flow of a `ThreePhaseFeeder`: its index arrays, its equations and its results."""
