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

constexpr int kCpu = 1, kFloat = 2;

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

// A contiguous real tensor on the CPU. It is valid until Python code next runs.
struct Floats {
    void* data;
    const Index* shape;
    int rank;
    Index count;
};

class Torch {
  public:
    Torch()
        : tensor_(py::module_::import("torch").attr("Tensor")),
          parameter_(py::module_::import("torch.nn").attr("Parameter")),
          is_neg_(tensor_.attr("is_neg")),
          new_empty_(tensor_.attr("new_empty")) {
        const py::object capsule = py::getattr(tensor_, "__dlpack_c_exchange_api__", py::none());
        if (PyCapsule_IsValid(capsule.ptr(), "dlpack_exchange_api"))
            exchange_ = py::capsule(capsule).get_pointer<dlpack::Exchange>();
        while (exchange_ && exchange_->major != 1) exchange_ = exchange_->older;
    }

    // Nothing for an empty tensor, a subclass, or anything else that a kernel cannot read as it stands.
    std::optional<Floats> floats(py::handle object, int bits = 32) const {
        const py::handle type = py::type::handle_of(object);
        if (!exchange_ || !exchange_->borrow_from_python || !(type.is(tensor_) || type.is(parameter_)))
            return {};
        if (call(is_neg_, {object.ptr()}).ptr() != Py_False) return {};
        dlpack::Tensor view;
        if (exchange_->borrow_from_python(object.ptr(), &view)) {  // It is sparse, say, or has no storage.
            PyErr_Clear();
            return {};
        }
        if (view.device_type != dlpack::kCpu || view.type_code != dlpack::kFloat || view.bits != bits ||
            !view.data)
            return {};
        Index count = 1;
        for (int axis = view.rank - 1; axis >= 0; count *= view.shape[axis--]) {
            if (!view.shape[axis] || (view.shape[axis] > 1 && view.strides[axis] != count)) return {};
        }
        return Floats{static_cast<char*>(view.data) + view.byte_offset, view.shape, view.rank, count};
    }

    // The memory of a tensor on the CPU, or null for None.
    void* data(py::handle object) const {
        if (object.is_none()) return nullptr;
        dlpack::Tensor view;
        if (exchange_->borrow_from_python(object.ptr(), &view)) throw py::error_already_set();
        return static_cast<char*>(view.data) + view.byte_offset;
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

    py::object tensor_, parameter_, is_neg_, new_empty_;
    const dlpack::Exchange* exchange_ = nullptr;
};

}  // namespace corf
