"""What differential privacy costs in error, width and coverage."""
