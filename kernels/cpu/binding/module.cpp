// The Python module. It does not link torch, so it survives torch's upgrades.
#include <pthread.h>
#include <pybind11/pybind11.h>

#include <atomic>
#include <string>
#include <utility>
#include <vector>

#include "binding/plain_call.hpp"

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
    double real() { return checked(PyFloat_AsDouble(next())); }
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

RenderJob read_render_job(Arguments& in) {
    return {in.threads(),
            in.flag(),
            in.number(),
            in.number(),
            in.number(),
            in.number(),
            in.number(),
            in.number(),
            in.number(),
            in.number(),
            in.flag(),
            in.real(),
            in.real(),
            in.address(),
            in.address(),
            in.address(),
            in.address(),
            in.address(),
            in.address<double>(),
            in.address<double>(),
            in.address<double>(),
            in.address<double>(),
            in.address<double>(),
            0};
}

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

const Torch* torch = nullptr;  // Never destroyed: Python is gone by then.

py::capsule plain_geometry(const py::sequence& shape, const py::object& cells, const py::args& values) {
    static Index made = 0;
    Arguments in(values);
    PlainGeometry* const geometry = new PlainGeometry{read_render_job(in), read_shape(shape), cells};
    geometry->job.geometry_id = ++made;
    return py::capsule(geometry, [](void* owned) { delete static_cast<PlainGeometry*>(owned); });
}

// These two return None for tensors that have to go the long way.
py::object render_plain(Index threads, const py::capsule& geometry, py::handle directions, py::handle powers,
                        py::handle variances, bool normalize) {
    PlainCall call(*torch, *geometry.get_pointer<PlainGeometry>(), directions, powers, variances, normalize);
    if (!call.usable) return py::none();
    call.job.threads = usable_threads(threads);
    py::object result = call.add_result();
    run(kernels().render_forward, call.job);
    return result;
}

py::object plain_gradients(Index threads, const py::capsule& geometry, py::handle directions,
                           py::handle powers, py::handle variances, py::handle spectrum, py::handle variance,
                           bool normalize, py::handle state, py::handle grad_spectrum,
                           py::handle grad_variance, const py::tuple& needs) {
    PlainCall call(*torch, *geometry.get_pointer<PlainGeometry>(), directions, powers, variances, normalize);
    if (!call.read_result(spectrum, variance, state, grad_spectrum, grad_variance)) return py::none();
    call.job.threads = usable_threads(threads);
    py::object gradients = call.add_gradients(needs);
    run(kernels().render_backward, call.job, call.gradients);
    return gradients;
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

    module.attr("KEPT_COLUMNS") = sizeof(Kept) / sizeof(double);

    torch = new Torch;
    module.def("empty", [](py::handle like, const py::sequence& shape) {
        return torch->empty(like, like.attr("itemsize").cast<int>(), read_shape(shape));
    });
    module.def("spare_sizes", [] {
        py::list sizes;
        for (const Mapping& block : spare_blocks().list()) sizes.append(block.bytes);
        return sizes;
    });

    module.def("plain_geometry", plain_geometry);
    module.def("render_plain", render_plain);
    module.def("plain_gradients", plain_gradients);

    // Each of these takes the fields of its structs in `api.hpp`, in order, with tensors as addresses.
    module.def("render_forward", [](const py::args& values) {
        Arguments in(values);
        run(kernels().render_forward, read_render_job(in));
    });
    module.def("render_backward", [](const py::args& values) {
        Arguments in(values);
        const RenderJob job = read_render_job(in);
        run(kernels().render_backward, job,
            RenderGradients{in.address(), in.address(), in.address(), in.address(), in.address(),
                            in.address<double>(), in.address<double>()});
    });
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
    module.def("query_forward", [](const py::args& values) {
        Arguments in(values);
        run(kernels().query_forward,
            QueryJob{in.threads(), in.number(), in.number(), in.number(), in.number(),
                     in.address<QueryRoom>(), in.address<Index>(), in.address<float>(), in.address<double>(),
                     in.address<double>(), in.address<float>(), in.address<float>()});
    });
    module.def("span_ends", [](const py::args& values) {
        Arguments in(values);
        run(kernels().span_ends, EndsJob{in.threads(), in.number(), in.number(), in.real(), in.real(),
                                         in.address<float>(), in.address<float>()});
    });
    module.def("head_backward", [](const py::args& values) {
        Arguments in(values);
        const HeadJob job = read_head_job(in);
        run(kernels().head_backward, job,
            HeadGradients{in.address(), in.address(), in.address(), in.address(), in.address()});
    });
}
