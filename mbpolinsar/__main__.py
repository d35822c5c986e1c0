"""`python -m mbpolinsar` runs the command line."""

from mbpolinsar.cli import main

if __name__ == "__main__":
    main()
