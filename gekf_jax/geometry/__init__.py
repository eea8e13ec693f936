"""Quaternions, the WGS-84 Earth and gravity. Functions broadcast over leading axes."""
