"""Ties each reading to its beam: delay, gating, retakes and level checks."""
