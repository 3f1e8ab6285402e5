"""Toy sets and releases on disk."""
