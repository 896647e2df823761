"""The one driver: loop, stopping, status, batching, derivatives, paths."""
