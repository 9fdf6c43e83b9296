"""Results for a person to read or look at: terminal lines, HTML pages and pictures."""
