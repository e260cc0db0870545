"""Adapters from the formats that sensors write to the table that a CSV file gives.

Each table has a ``sensor`` column, and an empty cell for each value that was not reported.
"""
