"""Occupancy and abundance from repeated visits to sites, with imperfect detection."""
