// Compiled once for each instruction set, with CORF_ISA naming its namespace.
#include "compare/loss.hpp"
#include "compare/scores.hpp"
#include "field/ends.hpp"
#include "field/kriging.hpp"
#include "field/paths.hpp"
#include "field/query.hpp"
#include "field/sketch.hpp"
#include "field/smooth.hpp"
#include "head/head.hpp"
#include "render/backward.hpp"
#include "render/forward.hpp"

namespace corf::CORF_ISA {

constexpr FieldKernels kFieldKernels{query_forward,     smooth_nearness, image_paths, sketch_picture,
                                     sketch_covariance, kriging,         span_ends};

const Kernels kernels{render_forward, render_backward, loss_forward, score,
                      head_forward,   head_backward,   kFieldKernels};

}  // namespace corf::CORF_ISA
