"""What lets a pickle outlive the private layout of the package."""

from jaxprox._stored.packages import keep_pickles
from jaxprox._stored.pickling import by_stable_name, restore

__all__ = ["by_stable_name", "keep_pickles", "restore"]
