"""The built-in networks. Nothing outside this package knows how they work."""
