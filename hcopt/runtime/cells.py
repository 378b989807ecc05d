"""A user's text in a CSV file."""


def as_text(cell: str) -> str:
    """On one line, and so that no spreadsheet takes it for a formula."""
    cell = " ".join(cell.split())
    return f"'{cell}" if cell.startswith(("=", "+", "-", "@")) else cell
