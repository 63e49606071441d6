// From the `RenderJob` of `job.py`, read by its fields' names, to that of `api.hpp`, with its outputs.
#pragma once

#include <complex>
#include <stdexcept>
#include <string>

#include "binding/tensors.hpp"

namespace corf {

// The columns of the state. `Kept` has room for the coefficients of a 4x4 array.
inline Index state_size(Index element_count, Index nx, Index fold) {
    const bool keeps = fold && nx && element_count <= 16;
    return (sizeof(Level) + (keeps ? sizeof(Kept) : 0)) / sizeof(double);
}

// What `cpu/__init__.py` settles once.
struct RenderSettings {
    py::object dense;
    double null_floor, flat_single, flat_double;
    // The two dtypes of results, each as an empty tensor to make others like.
    struct Likes {
        py::object doubles =
            py::module_::import("torch").attr("empty")(0, py::arg("device") = "cpu").attr("double")();
        py::object singles = doubles.attr("float")();
    } like;
};

// `owner.name`. The name is made once, since that would take longer than looking it up.
#define CORF_FIELD(owner, name)                                                                  \
    [&] {                                                                                        \
        static PyObject* const interned = PyUnicode_InternFromString(#name);                     \
        PyObject* const value = PyObject_GetAttr(py::handle(owner).ptr(), interned);             \
        return value ? py::reinterpret_steal<py::object>(value) : throw py::error_already_set(); \
    }()

class RenderCall {
  public:
    RenderCall(const Torch& torch, const RenderSettings& settings, py::handle given)
        : torch_(torch), settings_(settings) {
        read_scan(CORF_FIELD(given, scan));
        directions_ = real(CORF_FIELD(given, directions));
        powers_ = real(CORF_FIELD(given, powers));
        variances_ = real(CORF_FIELD(given, variances));
        covariance_ = torch.read(CORF_FIELD(given, covariance), true, settings.dense);
        snapshot_ = torch.read(CORF_FIELD(given, snapshot), true, settings.dense);

        const Numbers& first = powers_ ? powers_ : snapshot_ ? snapshot_ : covariance_;
        const std::size_t own_axes = powers_ || snapshot_ ? 1 : 2;
        require(first.shape.size() >= own_axes);
        batch_.assign(first.shape.begin(), first.shape.end() - own_axes);
        job.doubles = first.doubles, job.batch = first.count(own_axes);
        job.sets = directions_.count(2), job.arrival_count = powers_ ? powers_.shape.back() : 0;
        require(!job.batch || (job.sets && job.batch % job.sets == 0));
        job.directions = sized(directions_, job.sets * job.arrival_count * 3);
        job.powers = powers_.data;
        job.variances = sized(variances_, job.batch * job.arrival_count);
        job.normalize = CORF_FIELD(given, normalize).ptr() == Py_True;
        job.null_floor = settings.null_floor;
        job.flat_range = job.doubles ? settings.flat_double : settings.flat_single;
        read_measurement(CORF_FIELD(given, phase_only).ptr() == Py_True);
    }

    // A new (spectrum, variance or None, state or None), which the job then writes.
    py::tuple add_result(bool keep_state) {
        Shape shape = batch_;
        shape.insert(shape.end(), cells_.shape.begin() + 1, cells_.shape.end());
        const py::object spectrum = output(job.doubles, shape, job.spectrum);
        const py::object variance = variances_ ? output(job.doubles, shape, job.variance) : py::none();
        if (keep_state)
            return py::make_tuple(spectrum, variance, output(true, with(job.state_size), job.state));
        state_.resize(job.batch * job.state_size);
        job.state = state_.data();
        return py::make_tuple(spectrum, variance, py::none());
    }

    void read_result(py::handle result, py::handle grad_spectrum, py::handle grad_variance) {
        const Index count = job.batch * job.cell_count;
        job.spectrum = sized(held_[0] = real(CORF_FIELD(result, spectrum)), count);
        job.variance = sized(held_[1] = real(CORF_FIELD(result, variance)), count);
        gradients.spectrum = sized(held_[2] = real(grad_spectrum), count);
        gradients.variance = variances_ ? sized(held_[3] = real(grad_variance), count) : nullptr;
        held_[4] = real(CORF_FIELD(result, state));
        require(held_[4].doubles && held_[4].count() == job.batch * job.state_size);
        job.state = static_cast<double*>(held_[4].data);
    }

    // New gradients of the fields that `wanted` names, which the job then writes.
    py::list add_gradients(const py::sequence& wanted) {
        py::list made;
        for (const py::handle name : wanted) {
            const auto is = [&](const char* text) {
                return !PyUnicode_CompareWithASCIIString(name.ptr(), text);
            };
            const Index size = job.element_count;
            if (is("directions")) made.append(output(job.doubles, directions_.shape, gradients.directions));
            else if (is("powers")) made.append(output(job.doubles, powers_.shape, gradients.powers));
            else if (is("variances")) made.append(output(job.doubles, variances_.shape, gradients.variances));
            else if (is("covariance")) made.append(output(true, with(size, size, 2), gradients.covariance));
            else if (is("elements")) made.append(output(true, elements_.shape, gradients.elements));
            else throw py::value_error("no gradient of " + name.cast<std::string>());
        }
        return made;
    }

    RenderJob job{};
    RenderGradients gradients{};

  private:
    void read_scan(const py::object& scan) {
        elements_ = real(CORF_FIELD(scan, elements));
        cells_ = real(CORF_FIELD(scan, cells));
        gain_ = real(CORF_FIELD(scan, gain));
        job.element_count = elements_.count(1), job.cell_count = cells_.count() / 3;
        require(elements_.doubles && cells_.doubles && !cells_.shape.empty());
        require(!gain_ || (gain_.doubles && gain_.count() == job.cell_count));
        job.elements = static_cast<double*>(elements_.data);
        job.cells = static_cast<double*>(cells_.data);
        job.gain = static_cast<double*>(gain_.data);
        job.nx = CORF_FIELD(scan, nx).cast<Index>(), job.fold = CORF_FIELD(scan, fold).cast<Index>();
        job.state_size = state_size(job.element_count, job.nx, job.fold);
        const py::object tables = CORF_FIELD(scan, tables);
        job.geometry_id = tables.is_none() ? 0 : CORF_FIELD(tables, serial).cast<Index>();
    }

    // The kernels take a measurement in double precision, and a snapshot divided by N.
    void read_measurement(bool phase_only) {
        const Index size = job.element_count;
        const Numbers& given = snapshot_ ? snapshot_ : covariance_;
        if (!given) return;
        const Index count = given.count();
        require(count == job.batch * size * (snapshot_ ? 1 : size));
        if (!snapshot_ && given.doubles) return void(job.covariance = static_cast<double*>(given.data));
        const auto copy = [&](const auto* values) { measured_.assign(values, values + count); };
        if (given.doubles) copy(static_cast<const std::complex<double>*>(given.data));
        else copy(static_cast<const std::complex<float>*>(given.data));
        (snapshot_ ? job.snapshot : job.covariance) = reinterpret_cast<double*>(measured_.data());
        if (!snapshot_) return;
        for (std::complex<double>& x : measured_)
            x = x / (phase_only && x != 0.0 ? std::abs(x) : 1.0) / double(size);
    }

    // The front end has checked the sizes, but `tensor.data = other` can change them before the backward
    // pass.
    static void require(bool fits) {
        if (!fits) throw std::runtime_error("an input of render changed its shape before the backward pass");
    }

    Numbers real(py::handle tensor) const { return torch_.read(tensor, false, settings_.dense); }

    void* sized(const Numbers& numbers, Index count) const {
        require(!numbers || (numbers.count() == count && numbers.doubles == job.doubles));
        return numbers.data;
    }

    template <class... Sizes> Shape with(Sizes... sizes) const {
        Shape shape = batch_;
        shape.insert(shape.end(), {Index(sizes)...});
        return shape;
    }

    template <class T> py::object output(bool doubles, const Shape& shape, T*& data) const {
        py::object tensor = doubles ? torch_.empty(settings_.like.doubles, sizeof(double), shape)
                                    : torch_.empty(settings_.like.singles, sizeof(float), shape);
        data = static_cast<T*>(torch_.data(tensor));
        return tensor;
    }

    const Torch& torch_;
    const RenderSettings& settings_;
    Numbers elements_, cells_, gain_, directions_, powers_, variances_, covariance_, snapshot_, held_[5];
    Shape batch_;
    std::vector<double> state_;
    std::vector<std::complex<double>> measured_;
};

}  // namespace corf
