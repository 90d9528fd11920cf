"""Booking a bar, which replays and live runs share."""
