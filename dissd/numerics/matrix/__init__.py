"""A site's standardised rows, behind the few products that its sums need."""
