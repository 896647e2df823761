"""What every layer uses: pytrees, checks of input, control flow, arrays and text."""

from jaxprox._base._arrays import (
    by_rows,
    count,
    divided,
    inexact_dtype,
    inner,
    matmul,
    plus,
    read,
    stacked,
    sums,
    write,
)
from jaxprox._base._bits import fingerprint, random_bits, random_probe, scramble
from jaxprox._base._categories import refuse_categories
from jaxprox._base._cg import Iterate, conjugate_gradients, first_iterate
from jaxprox._base._checks import (
    Flag,
    as_floats,
    as_numbers,
    as_reals,
    float_dtype,
    gathered,
    home_of,
    inspectable,
    is_eager,
    is_finite,
    is_traced,
    largest_harmless,
    nonnegative,
    require,
    require_rows,
    to_device,
    with_own_transfers,
)
from jaxprox._base._closures import full_precision, with_explicit_arrays
from jaxprox._base._control import (
    Axes,
    checkpointed_loop,
    cond,
    fori_loop,
    scan,
    switch,
    vary,
    vary_alike,
    varying_axes,
    when,
    while_loop,
)
from jaxprox._base._derivatives import (
    central_difference,
    differentiable_steps,
    forward_derivative,
    jacobian_product,
    jvp_of_perturbed,
    perturbed,
    unrolling,
    with_derivatives_of,
)
from jaxprox._base._extras import require_extra
from jaxprox._base._layout import (
    SET_APART,
    Layout,
    array_tree,
    check_numeric,
    common_dtype,
    concatenate,
    integers_among_floats,
    is_key,
    parameter_tree,
    real_dtype,
    some_leaves,
)
from jaxprox._base._lockstep import if_running, lockstep
from jaxprox._base._lowering import deferred, over_members
from jaxprox._base._memory import aligned_empty, is_mapped, num_cores
from jaxprox._base._mesh import jit_on_any_mesh, keeping_shardings, meshes_of
from jaxprox._base._minres import minimal_residual
from jaxprox._base._options import (
    as_constant,
    check_choice,
    check_count,
    default_tolerance,
    seed_of,
    step_limit,
    valid_constants,
)
from jaxprox._base._pytree import PyTree, Struct, static, with_field_keywords
from jaxprox._base._roots import bracket, increasing_root
from jaxprox._base._scan import running_sums
from jaxprox._base._summary import non_zeros, span, summary
from jaxprox._base._text import BadLine, NumberedText, Source, name_of, quoted, reading
