"""Linear time-invariant systems: the state-space object, and the ways to arrive at one."""
