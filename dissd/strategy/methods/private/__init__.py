"""The private method: a fixed number of exchanges, whose every total has noise and a cost."""
