"""The run folder: its plan, journal, result and exports."""
