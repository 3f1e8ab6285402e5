"""Posteriors, evidence and the comparison of models."""
