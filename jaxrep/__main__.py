"""`python -m jaxrep` is the `jaxrep` command."""

from ._cli import main

if __name__ == "__main__":
    raise SystemExit(main())
