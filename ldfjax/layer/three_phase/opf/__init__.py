"""`solve` and `project` for a `ThreePhaseFeeder`: from a wiring to the kernel, and back."""
