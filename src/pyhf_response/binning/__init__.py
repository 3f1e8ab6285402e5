"""Bins of truth and reco space. Bins are numbered in C order, as in ReMU."""
