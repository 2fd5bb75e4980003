"""The kernel that carries a frame of tangents from block to block, and orthonormalises it."""

from parlss.compiler.llvm.builder import Builder
from parlss.compiler.llvm.compiler import Kernel
from parlss.compiler.llvm.householder import Householder
from parlss.compiler.scalars.stepping import Sizes

RUNAWAY = 1e51  # a forced tangent's entry beyond this starts again from zero, and cannot overflow


def carry(k: Builder, sizes: Sizes, propagate: Kernel, lanes: int) -> None:
    """Write the kernel.

    Its first arguments are those of `propagate`, which it calls on each block.
    """
    m = sizes.state
    blocks = k.integer()
    edges = k.array(dtype="int64")
    start = k.real()
    lengths = k.array()
    k.integer()  # all blocks have one length of step
    p = k.array()
    starts = k.array(m)
    panels = k.integer()
    first_forced = k.integer()
    initial = k.array(m, lanes=lanes)
    dp = k.array()
    work = k.array()
    slopes = k.array(sizes.objectives * panels * lanes)
    scales = k.array(k.integer())  # (nodes, state), or with a stride of 0 the same at all
    triangles = k.array(k.integer(), panels * lanes)
    frames = k.array(k.integer(), panels, lanes=lanes)  # at the blocks' ends, or only the last's
    qr = Householder(k, m, panels, lanes)
    for j in k.range(blocks):
        for i in k.range(m):
            for panel in k.range(panels):
                x = qr.frame[i, panel]
                has_run_away = k.intrinsic("fabs", x) > RUNAWAY
                initial[panel, i] = k.select(has_run_away, 0.0, x * scales[j, i])
        block = 1, edges.shifted(j), start, lengths, 0, p, starts[j]
        propagate.write_call(
            k, *block, panels, first_forced, initial, dp, work, qr.frame, slopes[j]
        )
        for i in k.range(m):
            for panel in k.range(panels):
                qr.frame[i, panel] *= 1.0 / scales[j + 1, i]
        qr.factor(triangles[j])
        for i in k.range(m):
            for panel in k.range(panels):
                frames[j, i, panel] = qr.frame[i, panel]
