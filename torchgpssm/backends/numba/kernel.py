"""A kernel's tables as the arrays that the compiled loops read."""

import numpy as np

from torchgpssm.backends.kernel_tables import KernelTables
from torchgpssm.compiled.kernels import Kernel
from torchgpssm.host import as_array


def kernel_arrays(tables: KernelTables) -> Kernel:
    """They share their memory with the tables."""
    form, width = tables.form, tables.rates.shape[-1] - 1
    return Kernel(
        kinds=np.array(form.kinds, np.int64),
        edges=np.array(form.edges, np.int64),
        rates=as_array(tables.rates),
        sizes=as_array(tables.sizes),
        units=np.zeros((0, 2 * width + 2)) if tables.units is None else as_array(tables.units),
    )
