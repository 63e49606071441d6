// Compiled once for each instruction set, with CORF_ISA naming its namespace.
#include "backward.hpp"
#include "forward.hpp"
#include "head.hpp"
#include "loss.hpp"

namespace corf::CORF_ISA {

const Kernels kernels{render_forward, render_backward, loss_forward, head_forward, head_backward};

}  // namespace corf::CORF_ISA
