"""Regions, trends, factors and observation weights. Private."""
