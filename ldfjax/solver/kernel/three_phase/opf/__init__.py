"""The three-phase optimal power flow and its derivative, as loops over pivots, legs and limits."""
