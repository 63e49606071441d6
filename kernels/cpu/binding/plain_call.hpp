// The module's half of `../plain_op.py`: from Python's tensors to a job, with its outputs.
#pragma once

#include <algorithm>

#include "binding/tensors.hpp"

namespace corf {

// What `PlainScan` keeps of an array and a grid: a job with those fields alone, and the shape of one
// spectrum.
struct PlainGeometry {
    RenderJob job;
    Shape shape;
    py::object cells;  // The state is made like it.
};

class PlainCall {
  public:
    PlainCall(const Torch& torch, const PlainGeometry& geometry, py::handle directions, py::handle powers,
              py::handle variances, bool normalize)
        : job(geometry.job), torch_(torch), geometry_(geometry), like_(powers) {
        job.normalize = normalize;
        if (!read(directions, job.directions, vectors_) || !read(powers, job.powers, weights_)) return;
        if (weights_.empty() || vectors_.size() < 2 || vectors_.back() != 3) return;
        Shape others;
        if (!variances.is_none() && !(read(variances, job.variances, others) && others == weights_)) return;

        job.arrival_count = weights_.back(), job.batch = 1;
        for (std::size_t axis = 0; axis + 1 < weights_.size(); ++axis) job.batch *= weights_[axis];
        const bool shared = vectors_.size() == 2 && vectors_[0] == job.arrival_count;
        job.sets = shared ? 1 : job.batch;
        usable = shared || std::equal(weights_.begin(), weights_.end(), vectors_.begin(), vectors_.end() - 1);
    }

    // A new (spectrum, variance or None, state), which the job then writes.
    py::tuple add_result() {
        Shape shape(weights_.begin(), weights_.end() - 1);
        shape.insert(shape.end(), geometry_.shape.begin(), geometry_.shape.end());
        const py::object spectrum = output(true, shape, job.spectrum);
        const py::object variance = output(job.variances, shape, job.variance);
        const py::object state = torch_.empty(geometry_.cells, sizeof(double), {job.batch, job.state_size});
        job.state = static_cast<double*>(torch_.data(state));
        return py::make_tuple(spectrum, variance, state);
    }

    // Whether the job can read this result, and these gradients of it.
    bool read_result(py::handle spectrum, py::handle variance, py::handle state, py::handle grad_spectrum,
                     py::handle grad_variance) {
        const std::optional<Floats> levels = torch_.floats(state, 64);
        if (!usable || !levels || levels->count != job.batch * job.state_size) return false;
        job.state = static_cast<double*>(levels->data);
        return read_cells(spectrum, job.spectrum) && read_cells(variance, job.variance) &&
               read_cells(grad_spectrum, gradients.spectrum) && read_cells(grad_variance, gradients.variance);
    }

    // (None, and new gradients or None for the directions, powers and variances), which the job then writes.
    py::tuple add_gradients(const py::tuple& needs) {
        const auto needed = [&](int input) { return needs[input].ptr() == Py_True; };
        return py::make_tuple(py::none(), output(needed(1), vectors_, gradients.directions),
                              output(needed(2), weights_, gradients.powers),
                              output(needed(3), weights_, gradients.variances));
    }

    RenderJob job;
    RenderGradients gradients{};
    bool usable = false;

  private:
    bool read(py::handle tensor, const void*& data, Shape& shape) const {
        const std::optional<Floats> floats = torch_.floats(tensor);
        if (floats) data = floats->data, shape.assign(floats->shape, floats->shape + floats->rank);
        return floats.has_value();
    }

    template <class Pointer> bool read_cells(py::handle tensor, Pointer& data) const {
        if (tensor.is_none()) return true;
        const std::optional<Floats> floats = torch_.floats(tensor);
        if (floats) data = floats->data;
        return floats && floats->count == job.batch * job.cell_count;
    }

    py::object output(bool wanted, const Shape& shape, void*& data) const {
        py::object tensor = wanted ? torch_.empty(like_, sizeof(float), shape) : py::none();
        data = torch_.data(tensor);
        return tensor;
    }

    const Torch& torch_;
    const PlainGeometry& geometry_;
    py::handle like_;
    Shape vectors_, weights_;
};

}  // namespace corf
