"""The loops that run a method: compiled, on the host, and over many problems."""
