"""The model-agnostic filter: named states, error definitions, predict, update and run."""
