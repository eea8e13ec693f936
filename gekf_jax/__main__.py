"""`python -m gekf_jax` is the `gekf` command."""

from gekf_jax.cli.app import run_and_exit

if __name__ == "__main__":
    run_and_exit()
