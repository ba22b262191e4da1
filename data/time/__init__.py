"""Calendars, and dates as people write them."""
