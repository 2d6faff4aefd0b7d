"""Many fits: survey design, calibration and lists of species."""
