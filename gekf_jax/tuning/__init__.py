"""Noise settings from data."""
