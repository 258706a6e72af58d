"""`nfhil check`: testing a bench step by step. A step that fails skips only those that need it."""
