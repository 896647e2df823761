"""scikit-learn estimators. They take and give NumPy arrays, and compute in the type of `X`."""

from jaxprox._base import require_extra as _require_extra
from jaxprox._stored import keep_pickles as _keep_pickles

_require_extra("jaxprox.sklearn", "sklearn", "sklearn")
_require_extra("jaxprox.sklearn", "narwhals", "sklearn")

from jaxprox.sklearn._covariance import GraphicalLasso, GraphicalLassoCV  # noqa: E402
from jaxprox.sklearn._extreme import PDSparse, PPDSparse  # noqa: E402
from jaxprox.sklearn._generalized import GammaRegressor, PoissonRegressor, TweedieRegressor  # noqa: E402
from jaxprox.sklearn._generalized_linear import (  # noqa: E402
    GeneralizedLinearClassifier,
    GeneralizedLinearClassifierCV,
    GeneralizedLinearRegressor,
    GeneralizedLinearRegressorCV,
)
from jaxprox.sklearn._hierarchy import TopDownClassifier, TreeMultilabelClassifier  # noqa: E402
from jaxprox.sklearn._logistic import LogisticRegression  # noqa: E402
from jaxprox.sklearn._logistic_cv import LogisticRegressionCV  # noqa: E402
from jaxprox.sklearn._multi_task import MultiTaskElasticNet, MultiTaskLasso  # noqa: E402
from jaxprox.sklearn._regression import (  # noqa: E402
    ElasticNet,
    GroupLasso,
    Lasso,
    MCPRegression,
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
from jaxprox.sklearn._survival import CoxRegression, CoxRegressionCV  # noqa: E402

__all__ = [
    "CoxRegression",
    "CoxRegressionCV",
    "ElasticNet",
    "ElasticNetCV",
    "GammaRegressor",
    "GeneralizedLinearClassifier",
    "GeneralizedLinearClassifierCV",
    "GeneralizedLinearRegressor",
    "GeneralizedLinearRegressorCV",
    "GraphicalLasso",
    "GraphicalLassoCV",
    "GroupLasso",
    "GroupLassoCV",
    "Lasso",
    "LassoCV",
    "LogisticRegression",
    "LogisticRegressionCV",
    "MCPRegression",
    "MultiTaskElasticNet",
    "MultiTaskLasso",
    "PDSparse",
    "PPDSparse",
    "PoissonRegressor",
    "SparseGroupLasso",
    "SparseGroupLassoCV",
    "TopDownClassifier",
    "TreeLasso",
    "TreeLassoCV",
    "TreeMultilabelClassifier",
    "TweedieRegressor",
]

_keep_pickles(__name__)
