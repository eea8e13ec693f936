"""Linear covariance analysis: what a study would find, with no runs."""
