"""`python -m gekf_jax` is the `gekf` command."""

from gekf_jax.cli.app import main

if __name__ == "__main__":
    raise SystemExit(main())
