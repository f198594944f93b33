"""What people see of a run: the summary, plots and the HTML report."""
