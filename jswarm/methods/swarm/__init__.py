"""The particle swarm of NAG's e05saf, e05sbf and e05sbc."""

from jswarm.methods.swarm.options import Swarm

__all__ = ["Swarm"]
