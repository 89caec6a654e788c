"""`--proxy` and `--labelled-by`: a fit to the labelled rows, made precise by all the others."""
