"""Chooses the cheapest protection. Amounts are bytes, seconds and dollars; costs are dollars a year."""
