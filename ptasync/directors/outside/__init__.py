"""How a process that waits on the world takes part in a level that has instants."""
