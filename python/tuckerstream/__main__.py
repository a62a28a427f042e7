"""`python -m tuckerstream` is the `tuckerstream` command."""

from .cli import main

if __name__ == "__main__":
    raise SystemExit(main())
