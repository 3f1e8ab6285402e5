"""Toy sets, tallies, the statistical model of a matrix, and tests of it. Arrays only."""
