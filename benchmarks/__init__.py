"""Speed and accuracy against hand-written scripts, as ratios within one run."""
