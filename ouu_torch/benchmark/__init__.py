"""Speed beside the baselines, as ratios within one run. Needs the `benchmark` extra."""
