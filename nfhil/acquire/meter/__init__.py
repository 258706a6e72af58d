"""Readings from a meter, which must be fresh each time."""
