"""The wording that refusals of a data file share."""


def flag(name: str) -> str:
    """Name the option that settles a doubt, for the command line and for Python."""
    return f"pass --{name} ({name}= in Python)"


def shown(cell: str) -> str:
    """A cell, short and on one line."""
    return repr(cell if len(cell) <= 30 else cell[:27] + "...") if cell else "an empty cell"
