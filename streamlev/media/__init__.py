"""Arrays and metadata in and out of files. Nothing here knows morphology."""
