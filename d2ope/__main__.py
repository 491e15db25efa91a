"""`python -m d2ope` is the `d2ope` command."""

from d2ope.cli.app import main

if __name__ == "__main__":
    main()
