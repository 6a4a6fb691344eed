"""Readings over time, as historians and spreadsheets export them."""
