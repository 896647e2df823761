"""The one driver: loop, stopping, status."""
