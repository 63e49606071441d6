// Compiled once for each instruction set, with CORF_ISA naming its namespace.
#include "compare/loss.hpp"
#include "compare/scores.hpp"
#include "head/head.hpp"
#include "head/query.hpp"
#include "render/backward.hpp"
#include "render/ends.hpp"
#include "render/forward.hpp"

namespace corf::CORF_ISA {

const Kernels kernels{render_forward, render_backward, loss_forward,  score,
                      head_forward,   head_backward,   query_forward, span_ends};

}  // namespace corf::CORF_ISA
