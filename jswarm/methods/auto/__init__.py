"""The default method: a schedule of global searches, each finished by a local descent."""

from jswarm.methods.auto.options import Auto

__all__ = ["Auto"]
