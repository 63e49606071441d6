// Reading and making torch tensors through DLPack's C exchange interface, which needs no link to torch.
// Everything here but a deleter runs with the GIL held.
#pragma once

#include <pybind11/pybind11.h>

#include <cstdint>
#include <optional>
#include <vector>

#include "api.hpp"
#include "binding/spare_blocks.hpp"

namespace corf {

namespace py = pybind11;

using Shape = std::vector<Index>;

// The layouts of DLPack 1.x, as far as they are used.
namespace dlpack {

constexpr int kCpu = 1, kFloat = 2, kComplex = 5;

struct Tensor {
    void* data;
    std::int32_t device_type, device_id, rank;
    std::uint8_t type_code, bits;
    std::uint16_t lanes;
    const Index *shape, *strides;
    std::uint64_t byte_offset;
};

struct OwnedTensor {
    std::uint32_t major, minor;
    void* owner;
    void (*deleter)(OwnedTensor*);
    std::uint64_t flags;
    Tensor tensor;
};

struct Exchange {
    std::uint32_t major, minor;
    const Exchange* older;
    void *allocate, *take_from_python;
    int (*give_to_python)(OwnedTensor*, void** object);
    int (*borrow_from_python)(void* object, Tensor*);
};

}  // namespace dlpack

// A dense tensor on the CPU, real or complex, or with no `object` an absent one.
struct Numbers {
    py::object object;
    void* data = nullptr;
    bool doubles = false;
    Shape shape;

    explicit operator bool() const { return bool(object); }
    // The product of the sizes, without the last `skipped`.
    Index count(std::size_t skipped = 0) const {
        Index product = 1;
        for (std::size_t axis = 0; axis + skipped < shape.size(); ++axis) product *= shape[axis];
        return product;
    }
};

class Torch {
  public:
    Torch()
        : module_(py::module_::import("torch")),
          tensor_(module_.attr("Tensor")),
          is_neg_(tensor_.attr("is_neg")),
          is_conj_(tensor_.attr("is_conj")),
          new_empty_(tensor_.attr("new_empty")),
          threads_(module_.attr("get_num_threads")) {
        const py::object capsule = py::getattr(tensor_, "__dlpack_c_exchange_api__", py::none());
        if (PyCapsule_IsValid(capsule.ptr(), "dlpack_exchange_api"))
            exchange_ = py::capsule(capsule).get_pointer<dlpack::Exchange>();
        while (exchange_ && exchange_->major != 1) exchange_ = exchange_->older;
    }

    Index threads() const { return PyLong_AsLong(call(threads_, {}).ptr()); }

    // `tensor`, or the copy that `dense` makes if a kernel cannot read it as it stands.
    Numbers read(py::handle tensor, bool complex, py::handle dense) const {
        if (tensor.is_none()) return {};
        if (std::optional<Numbers> found = borrow(tensor, complex)) return std::move(*found);
        const py::object copy = dense(tensor), dtype = copy.attr("dtype");
        const bool doubles = dtype.is(module_.attr(complex ? "complex128" : "float64"));
        if (!copy.attr("is_cpu").cast<bool>() ||
            !(doubles || dtype.is(module_.attr(complex ? "complex64" : "float32"))))
            throw py::type_error("the C++ kernels were given a tensor of the wrong device or dtype");
        Numbers numbers{copy, data(copy), doubles, {}};
        for (const py::handle size : copy.attr("shape")) numbers.shape.push_back(size.cast<Index>());
        if (!numbers.data && numbers.count()) throw py::type_error("the C++ kernels need a tensor's memory");
        return numbers;
    }

    // The memory of a tensor on the CPU.
    void* data(py::handle tensor) const {
        dlpack::Tensor view;
        if (view_of(tensor, view)) return static_cast<char*>(view.data) + view.byte_offset;
        return reinterpret_cast<void*>(tensor.attr("data_ptr")().cast<std::uintptr_t>());
    }

    // `like.new_empty(shape)` for a real tensor on the CPU. A large one's storage cannot be resized.
    py::object empty(py::handle like, int item_bytes, const Shape& shape) const {
        double bytes = item_bytes;
        for (const Index size : shape) bytes *= double(size);
        const Mapping block = exchange_ && bytes >= kLeastBytes ? spare_blocks().take(bytes) : Mapping{};
        if (block.data) return lend(block, item_bytes, shape);
        py::tuple sizes(shape.size());
        for (std::size_t axis = 0; axis < shape.size(); ++axis)
            PyTuple_SET_ITEM(sizes.ptr(), axis, py::int_(shape[axis]).release().ptr());
        return call(new_empty_, {like.ptr(), sizes.ptr()});
    }

  private:
    // Four default spectra. Smaller outputs are left to torch, so that they can be resized like any tensor.
    static constexpr double kLeastBytes = 1 << 19;

    struct Loan {
        dlpack::OwnedTensor owned;
        Mapping block;
        Shape shape, strides;
    };

    static py::object call(py::handle function, std::initializer_list<PyObject*> arguments) {
        PyObject* const result =
            PyObject_Vectorcall(function.ptr(), arguments.begin(), arguments.size(), nullptr);
        if (!result) throw py::error_already_set();
        return py::reinterpret_steal<py::object>(result);
    }

    bool view_of(py::handle tensor, dlpack::Tensor& view) const {
        if (!exchange_ || !exchange_->borrow_from_python) return false;
        if (!exchange_->borrow_from_python(tensor.ptr(), &view)) return true;
        PyErr_Clear();
        return false;
    }

    // Nothing for an empty tensor, or one that is not dense.
    std::optional<Numbers> borrow(py::handle tensor, bool complex) const {
        if (call(is_neg_, {tensor.ptr()}).ptr() != Py_False) return {};
        if (complex && call(is_conj_, {tensor.ptr()}).ptr() != Py_False) return {};
        dlpack::Tensor view;
        if (!view_of(tensor, view) || view.device_type != dlpack::kCpu || !view.data) return {};
        const int bits = complex ? view.bits / 2 : view.bits;
        if (view.type_code != (complex ? dlpack::kComplex : dlpack::kFloat) || bits < 32) return {};
        Index count = 1;
        for (int axis = view.rank - 1; axis >= 0; count *= view.shape[axis--]) {
            if (!view.shape[axis] || (view.shape[axis] > 1 && view.strides[axis] != count)) return {};
        }
        return Numbers{py::reinterpret_borrow<py::object>(tensor),
                       static_cast<char*>(view.data) + view.byte_offset, bits == 64,
                       Shape(view.shape, view.shape + view.rank)};
    }

    py::object lend(Mapping block, int item_bytes, const Shape& shape) const {
        const int rank = int(shape.size());
        Loan* const loan = new Loan{{}, block, shape, Shape(rank, 1)};
        for (int axis = rank - 1; axis > 0; --axis)
            loan->strides[axis - 1] = loan->strides[axis] * shape[axis];
        const auto repay = [](dlpack::OwnedTensor* owned) {
            const Loan* const repaid = static_cast<Loan*>(owned->owner);
            spare_blocks().keep(repaid->block);
            delete repaid;
        };
        const dlpack::Tensor tensor{block.data, dlpack::kCpu,       0,
                                    rank,       dlpack::kFloat,     std::uint8_t(8 * item_bytes),
                                    1,          loan->shape.data(), loan->strides.data(),
                                    0};
        loan->owned = {1, 0, loan, repay, 0, tensor};
        void* object = nullptr;
        if (exchange_->give_to_python(&loan->owned, &object)) throw py::error_already_set();
        return py::reinterpret_steal<py::object>(static_cast<PyObject*>(object));
    }

    py::object module_, tensor_, is_neg_, is_conj_, new_empty_, threads_;
    const dlpack::Exchange* exchange_ = nullptr;
};

}  // namespace corf
