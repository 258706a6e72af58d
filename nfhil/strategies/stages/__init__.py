"""Steps that strategies are built from."""
