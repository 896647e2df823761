"""The one driver: loop, stopping, status, batching, derivatives, paths."""

from jaxprox._driver.cross_validate import CrossValidation, cross_validate
from jaxprox._driver.explain import collected_failures, explain, warn
from jaxprox._driver.members import follow_all, member, solve_targets
from jaxprox._driver.minimize import minimize, solve_task
from jaxprox._driver.path import Grid, Path, follow_task, path
from jaxprox._driver.progress import Progress
from jaxprox._driver.solution import ConvergenceWarning, History, Solution, Status, describe_solves
from jaxprox._driver.task import Task, default_tolerance
