"""From scores to probabilities: calibration, EMOS, recent errors and the blend, all fitted on validation."""
