"""What follows a Cox fit: the test of proportional hazards, and the curves."""
