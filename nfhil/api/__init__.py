"""The functions that scripts call. docs/python.md is their guide."""
