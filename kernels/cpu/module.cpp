// The Python module. It takes tensors as addresses and does not link torch, so it survives torch's upgrades.
#include <pthread.h>
#include <pybind11/pybind11.h>

#include <atomic>
#include <string>
#include <utility>
#include <vector>

#include "api.hpp"

namespace py = pybind11;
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

// Reads positional arguments in order.
class Arguments {
  public:
    explicit Arguments(const py::args& values) : values_(values) {}

    Index number() { return checked(PyLong_AsLongLong(next())); }
    bool flag() { return number() != 0; }
    double real() { return checked(PyFloat_AsDouble(next())); }
    int threads() { return int(std::max<Index>(number() * !forked, 1)); }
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
            in.address<double>()};
}

HeadJob read_head_job(Arguments& in) {
    return {in.threads(), in.flag(),    in.number(),  in.number(), in.number(),
            in.address(), in.address(), in.address(), in.address()};
}

template <class Kernel, class... Inputs> void run(Kernel kernel, const Inputs&... inputs) {
    const py::gil_scoped_release release;
    kernel(inputs...);
}

}  // namespace

// Each kernel takes the fields of its structs in `api.hpp`, in order.
PYBIND11_MODULE(_native, module) {
    pthread_atfork(nullptr, nullptr, [] { forked = true; });

    module.def("instruction_sets", [] {
        py::list names;
        for (const InstructionSet& set : instruction_sets) names.append(set.first);
        return names;
    });
    module.def("instruction_set", [] { return chosen.load()->first; });
    module.def("choose_instruction_set", [](std::size_t index) { chosen = &instruction_sets.at(index); });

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
}
