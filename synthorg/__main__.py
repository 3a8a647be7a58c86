"""`python -m synthorg` is the `synthorg` command."""

from synthorg.cli import main

if __name__ == "__main__":
    main()
