"""The built-in network. docs/design/surrogate.md explains it."""
