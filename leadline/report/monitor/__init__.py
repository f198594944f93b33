"""The live monitor: one page that shows a run as it goes."""
