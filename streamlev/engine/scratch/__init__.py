"""Where working arrays and resume state are kept."""
