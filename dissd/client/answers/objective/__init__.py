"""A site's summed loss. It hides the weights, the site's own intercept and any penalty."""
