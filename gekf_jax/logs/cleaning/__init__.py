"""Repairs and checks that every log passes through, whatever its format."""
