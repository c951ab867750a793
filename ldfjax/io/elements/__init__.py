"""Tables with a row for each line, bus, generator or battery, as people pass them around."""
