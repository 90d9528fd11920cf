"""Seeded synthetic markets: processes, and the block bootstrap."""
