"""What the terms leave unexplained: between patients, and between sites."""
