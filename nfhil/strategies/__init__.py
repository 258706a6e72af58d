"""Strategies: generators that yield probes and are sent their powers. They do no I/O."""
