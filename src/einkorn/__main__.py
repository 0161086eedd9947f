"""Runs the command line as `python -m einkorn`."""

from einkorn.cli import main

if __name__ == "__main__":
    main()
