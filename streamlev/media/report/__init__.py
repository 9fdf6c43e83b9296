"""The report of `compare`: lines for a terminal, and one self-contained HTML page."""
