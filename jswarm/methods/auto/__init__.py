"""The default method: a schedule of global searches, each finished by a local descent.

A rule's comment gives its evidence as a figure with the rule and without. "BBOB" is the score of
benchmarks/ablation.py at 5,000 evaluations a variable, whose standard error is up to 0.015.
A "gain" in that score is a main effect in runs that switched several rules at random.
"Careless" is the geometric mean of the evaluations to solve the tuning half of careless.py.
"""

from jswarm.methods.auto.options import Auto

__all__ = ["Auto"]
