"""Instruments that take one fresh reading when asked."""
