"""Comparing the sites' columns, before any fit."""
