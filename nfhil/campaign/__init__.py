"""Runs that visit many places with a positioner: pattern scans, manifolds and experiments."""
