"""The engine: the likelihood in plain NumPy, for a batch of data sets at once.

Shapes name their axes: `batch`, `par` (parameters), `cell`, `reco` and `toy`. A cell is one
number that the modifiers produce and the rates are linear in: a bin of an ordinary sample, a
truth bin, or the coefficient of a template that was folded beforehand.
"""
