"""What several models use."""

from jaxprox.models._shared._arrays import alike, dense_floats
from jaxprox.models._shared._classifiers import stack_sparse
from jaxprox.models._shared._derivatives import at_choice, without_derivative
from jaxprox.models._shared._kmeans import lloyd
from jaxprox.models._shared._rows import (
    Rows,
    alike_rows,
    as_rows,
    check_features,
    label_matrix,
    map_products,
    on_host,
    rows_of,
)
from jaxprox.models._shared._selection import best_along, held_out_mask
from jaxprox.models._shared._spread import Result, counting, spread
