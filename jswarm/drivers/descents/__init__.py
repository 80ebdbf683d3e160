"""Carrying out a swarm of descents: from Python, for one problem or a chunk, or all traced."""
