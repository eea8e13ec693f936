"""Inertial navigation: the state, its dynamics in ECEF and NED, aids, and the presets."""
