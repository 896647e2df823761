"""The one driver: loop, stopping, status, batching, derivatives, paths."""

from jaxprox._driver._cross_validate import CrossValidation, cross_validate
from jaxprox._driver._explain import collected_failures, explain, warn
from jaxprox._driver._grid import Grid
from jaxprox._driver._implicit import differentiable
from jaxprox._driver._members import follow_all, member, solve_targets
from jaxprox._driver._minimize import minimize, solve_task
from jaxprox._driver._native import as_solution, limits, watch
from jaxprox._driver._path import Path, follow_task, path
from jaxprox._driver._progress import Progress
from jaxprox._driver._solution import ConvergenceWarning, History, Solution, Status, describe_solves
from jaxprox._driver._task import Task
