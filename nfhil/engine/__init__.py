"""Runs a job to its end, and gets out safely."""
