"""Readings from a free-running stream: when a beam shows in it, and which part of it follows the beam."""
