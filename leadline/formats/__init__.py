"""Files in and out: tables, mappings, MCAP, bags, vendors' logs, grids and exports."""
