"""What users can set. A setting is defined once, for Python, flags and job files alike."""
