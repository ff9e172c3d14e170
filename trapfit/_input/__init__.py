"""From files and arrays to an `Observation`."""
