"""Monte Carlo studies: many simulated runs of a scenario, reduced to statistics as they go."""
