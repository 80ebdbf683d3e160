"""The default method: a schedule of global searches, each finished by a local descent.

A rule's comment gives its evidence as a figure with the rule and without. "BBOB" is the score of
benchmarks/ablation.py at 5,000 evaluations a variable, whose standard error is up to 0.015.
A "gain" is the mean difference that it makes, with its standard error. It is in that score, in
that of rounds.py ("Rounds"), or in the share of runs solved: on nine problems of cec2006.py with
no descents ("CEC"), or on those of rugged.py as black boxes in 2 and 3 variables ("Rugged").
"Careless" is the geometric mean of the evaluations to solve the tuning half of careless.py.
"""

from jswarm.methods.auto.options import Auto

__all__ = ["Auto"]
