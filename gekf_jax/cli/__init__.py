"""The `gekf` command."""
