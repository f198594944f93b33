"""Maps of the seabed and navigating by them, after Fairfield and Wettergreen."""
