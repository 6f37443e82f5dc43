"""The handoff: the state machines by which a site sleeps on a neighbour."""
