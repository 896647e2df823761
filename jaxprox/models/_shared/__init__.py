"""What several models use."""

from jaxprox.models._shared.arrays import alike, dense_floats
from jaxprox.models._shared.classifiers import stack_sparse
from jaxprox.models._shared.kmeans import lloyd
from jaxprox.models._shared.labels import label_matrix
from jaxprox.models._shared.rows import (
    Rows,
    as_rows,
    check_features,
    map_products,
    on_host,
    rows_of,
)
from jaxprox.models._shared.spread import Result, spread
