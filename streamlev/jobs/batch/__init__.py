"""A batch: read the job file, list its files, skip what is up to date, and run the rest."""
