"""`python -m d2ope` is the `d2ope` command."""

from d2ope.cli.app import script

if __name__ == "__main__":
    script()
