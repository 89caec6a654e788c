"""SCIO, the sparse estimate of a precision matrix."""
