"""A graph on a log: opening and pacing the log, one run, its output folder, and scoring."""
