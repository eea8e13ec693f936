"""Configurations and scenarios, to and from TOML."""
