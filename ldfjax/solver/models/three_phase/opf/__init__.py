"""The three-phase optimal power flow: its formulas, each for one leg, limit or pivot."""
