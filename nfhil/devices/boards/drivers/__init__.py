"""Boards that need code, and not just a profile. `NAME.py` holds `NAME`, which `board.driver` names."""
