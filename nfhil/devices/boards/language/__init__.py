"""The profile language: from a TOML profile to the bytes of each command."""
