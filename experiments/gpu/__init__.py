"""Check and time a GPU, with no package that the solver itself does not need.

That is why the two standard feeders are saved here. Their lines and loads are those of MATPOWER's
case141 (Khodr and others, 2008) and case69 (Baran and Wu, 1989).
"""
