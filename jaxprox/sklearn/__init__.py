"""scikit-learn estimators. They take and give NumPy arrays, and compute in the type of `X`."""

from jaxprox._base import require_extra as _require_extra
from jaxprox._stored import keep_pickles as _keep_pickles

_require_extra("jaxprox.sklearn", "sklearn", "sklearn")

from jaxprox.sklearn._covariance import GraphicalLasso  # noqa: E402
from jaxprox.sklearn._extreme import PDSparse, PPDSparse  # noqa: E402
from jaxprox.sklearn._hierarchy import TopDownClassifier, TreeMultilabelClassifier  # noqa: E402
from jaxprox.sklearn._logistic import LogisticRegression, LogisticRegressionCV  # noqa: E402
from jaxprox.sklearn._regression import (  # noqa: E402
    ElasticNet,
    GroupLasso,
    Lasso,
    SparseGroupLasso,
    TreeLasso,
)
from jaxprox.sklearn._regression_cv import (  # noqa: E402
    ElasticNetCV,
    GroupLassoCV,
    LassoCV,
    SparseGroupLassoCV,
    TreeLassoCV,
)

__all__ = [
    "ElasticNet",
    "ElasticNetCV",
    "GraphicalLasso",
    "GroupLasso",
    "GroupLassoCV",
    "Lasso",
    "LassoCV",
    "LogisticRegression",
    "LogisticRegressionCV",
    "PDSparse",
    "PPDSparse",
    "SparseGroupLasso",
    "SparseGroupLassoCV",
    "TopDownClassifier",
    "TreeLasso",
    "TreeLassoCV",
    "TreeMultilabelClassifier",
]

_keep_pickles(__name__)
