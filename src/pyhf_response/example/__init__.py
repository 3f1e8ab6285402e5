"""The example analysis of L. Koch's paper, from simulation to figures."""
