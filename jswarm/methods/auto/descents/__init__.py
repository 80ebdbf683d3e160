"""The swarm of descents with which the default method begins, in NumPy or traced."""
