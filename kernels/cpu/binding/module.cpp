// The Python module. It does not link torch, so it survives torch's upgrades.
#include <pthread.h>
#include <pybind11/pybind11.h>

#include <atomic>
#include <cstring>
#include <string>
#include <utility>
#include <vector>

#include "binding/render_call.hpp"

using namespace corf;

namespace {

using InstructionSet = std::pair<const char*, const Kernels*>;

// Those that this processor runs, fastest first.
std::vector<InstructionSet> find_instruction_sets() {
    std::vector<InstructionSet> sets;
#if defined(CORF_X86)
    __builtin_cpu_init();
    if (__builtin_cpu_supports("avx2") && __builtin_cpu_supports("fma")) {
        if (__builtin_cpu_supports("avx512f") && __builtin_cpu_supports("avx512dq") &&
            __builtin_cpu_supports("avx512vl"))
            sets.emplace_back("avx512", &avx512::kernels);
        sets.emplace_back("avx2", &avx2::kernels);
    }
#endif
    sets.emplace_back("portable", &portable::kernels);
    return sets;
}

const std::vector<InstructionSet> instruction_sets = find_instruction_sets();
std::atomic<const InstructionSet*> chosen{&instruction_sets.front()};

const Kernels& kernels() { return *chosen.load()->second; }

// A forked child has the parent's OpenMP pool but none of its threads, and would wait for them forever.
bool forked = false;

int usable_threads(Index asked) { return forked ? 1 : int(std::max<Index>(asked, 1)); }

// Reads positional arguments in order.
class Arguments {
  public:
    explicit Arguments(const py::args& values) : values_(values) {}

    Index number() { return checked(PyLong_AsLongLong(next())); }
    bool flag() { return number() != 0; }
    int threads() { return usable_threads(number()); }
    template <class T = void> T* address() {
        return reinterpret_cast<T*>(static_cast<std::intptr_t>(number()));
    }

  private:
    PyObject* next() {
        if (position_ == PyTuple_GET_SIZE(values_.ptr())) throw py::type_error("too few arguments");
        return PyTuple_GET_ITEM(values_.ptr(), position_++);
    }
    template <class T> static T checked(T value) {
        if (value == T(-1) && PyErr_Occurred()) throw py::error_already_set();
        return value;
    }

    const py::args& values_;
    Py_ssize_t position_ = 0;
};

Shape read_shape(const py::sequence& sizes) {
    Shape shape;
    for (const py::handle size : sizes) shape.push_back(size.cast<Index>());
    return shape;
}

HeadJob read_head_job(Arguments& in) {
    return {in.threads(), in.flag(),    in.number(),  in.number(), in.number(),
            in.address(), in.address(), in.address(), in.address()};
}

template <class Kernel, class... Inputs> void run(Kernel kernel, const Inputs&... inputs) {
    const py::gil_scoped_release release;
    kernel(inputs...);
}

// Never destroyed: Python is gone by then.
const Torch* torch = nullptr;
const RenderSettings* settings = nullptr;

py::tuple render_forward(py::handle job, bool keep_state) {
    RenderCall call(*torch, *settings, job);
    py::tuple result = call.add_result(keep_state);
    call.job.threads = usable_threads(torch->threads());
    if (call.job.batch && call.job.cell_count) run(kernels().render_forward, call.job);
    return result;
}

py::list render_backward(py::handle job, py::handle result, py::handle grad_spectrum,
                         py::handle grad_variance, const py::sequence& wanted) {
    RenderCall call(*torch, *settings, job);
    call.read_result(result, grad_spectrum, grad_variance);
    py::list gradients = call.add_gradients(wanted);
    call.job.threads = usable_threads(torch->threads());
    if (call.job.batch && call.job.cell_count) run(kernels().render_backward, call.job, call.gradients);
    else
        for (const py::handle gradient : gradients) gradient.attr("zero_")();
    return gradients;
}

// One of `FieldKernels`. It takes its job's members in order: an int, a float, a tensor, or None for null.
template <class Job>
void define(py::module_& module, const char* name, void (*FieldKernels::*kernel)(const Job&)) {
    module.def(name, [kernel, data_ptr = py::str("data_ptr").release()](const py::args& values) {
        Index words[sizeof(Job) / sizeof(Index)];
        if (values.size() != std::size(words)) throw py::type_error("wrong number of arguments");
        for (std::size_t i = 0; i < std::size(words); ++i) {
            const py::handle value = PyTuple_GET_ITEM(values.ptr(), i);
            if (PyFloat_Check(value.ptr())) {
                const double real = PyFloat_AS_DOUBLE(value.ptr());
                std::memcpy(words + i, &real, sizeof real);
            } else {
                words[i] = value.is_none()             ? 0
                           : PyLong_Check(value.ptr()) ? value.cast<Index>()
                                                       : value.attr(data_ptr)().cast<Index>();
            }
        }
        Job job;
        std::memcpy(&job, words, sizeof job);
        job.threads = usable_threads(job.threads);
        run(kernels().field.*kernel, job);
    });
}

}  // namespace

PYBIND11_MODULE(_native, module) {
    pthread_atfork(nullptr, nullptr, [] { forked = true; });

    module.def("instruction_sets", [] {
        py::list names;
        for (const InstructionSet& set : instruction_sets) names.append(set.first);
        return names;
    });
    module.def("instruction_set", [] { return chosen.load()->first; });
    module.def("choose_instruction_set", [](std::size_t index) { chosen = &instruction_sets.at(index); });

    torch = new Torch;
    module.def("empty", [](py::handle like, const py::sequence& shape) {
        return torch->empty(like, like.attr("itemsize").cast<int>(), read_shape(shape));
    });
    module.def("spare_sizes", [] {
        py::list sizes;
        for (const Mapping& block : spare_blocks().list()) sizes.append(block.bytes);
        return sizes;
    });

    module.def("configure", [](py::object dense, double null_floor, double flat_single, double flat_double) {
        settings = new RenderSettings{std::move(dense), null_floor, flat_single, flat_double, {}};
    });
    module.def("state_size", state_size);
    module.def("render_forward", render_forward);
    module.def("render_backward", render_backward);

    // Each of these takes the fields of its structs in `api.hpp`, in order, with tensors as addresses.
    module.def("loss_forward", [](const py::args& values) {
        Arguments in(values);
        run(kernels().loss_forward, LossJob{in.threads(), in.flag(), in.number(), in.number(), in.number(),
                                            in.address(), in.address(), in.address(), in.address()});
    });
    module.def("score", [](const py::args& values) {
        Arguments in(values);
        run(kernels().score,
            ScoreJob{in.threads(), in.flag(), in.number(), in.number(), in.number(), in.address(),
                     in.address(), in.address(), in.address(), in.address(), in.address<Index>()});
    });
    module.def("head_forward", [](const py::args& values) {
        Arguments in(values);
        const HeadJob job = read_head_job(in);
        run(kernels().head_forward, job, in.address());
    });
    module.def("head_backward", [](const py::args& values) {
        Arguments in(values);
        const HeadJob job = read_head_job(in);
        run(kernels().head_backward, job,
            HeadGradients{in.address(), in.address(), in.address(), in.address(), in.address()});
    });

    define(module, "query", &FieldKernels::query);
    define(module, "nearness", &FieldKernels::nearness);
    define(module, "image_paths", &FieldKernels::image_paths);
    define(module, "sketch_picture", &FieldKernels::sketch_picture);
    define(module, "sketch_covariance", &FieldKernels::sketch_covariance);
    define(module, "kriging", &FieldKernels::kriging);
    define(module, "span_ends", &FieldKernels::span_ends);
}
