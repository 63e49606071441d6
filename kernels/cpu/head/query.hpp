// All that a field computes from a query alone: its term in the head, and its direct path at the elements.
//
// In torch these are forty operations on a few numbers each, which together cost as much as four renders.
// `Frame.embed` and `run_layers` in `corf_fast/field/propagation/` are the specification.
#pragma once

#include "machine/functions.hpp"
#include "machine/scratch.hpp"
#include "machine/threads.hpp"

namespace corf::CORF_ISA {

class Query {
  public:
    explicit Query(const QueryJob& job)
        : job_(job), room_(*job.room), widest_(*std::max_element(job.widths, job.widths + job.layers + 1)) {}

    void run() const {
        const int threads = useful_threads(job_.threads, double(job_.queries) * widest_ * widest_);
        const Index tasks = std::min<Index>(job_.queries, threads);
        parallel_for(threads, tasks, [&](Index task) {
            Scratch<float> values(widest_ + L), spare(widest_ + L), steering(2 * job_.elements + L);
            const Span span = share(job_.queries, tasks, task);
            for (Index q = span.begin; q < span.end; ++q) {
                const Triple point = times(
                    {job_.offsets[3 * q], job_.offsets[3 * q + 1], job_.offsets[3 * q + 2]}, room_.rotation);
                const double range = std::sqrt(point.x * point.x + point.y * point.y + point.z * point.z);
                const Triple direction{point.x / range, point.y / range, point.z / range};
                embed(direction, range, values, spare);
                perceptron(values, spare, job_.terms + q * job_.widths[job_.layers]);
                direct_path(direction, steering, job_.direct + 2 * q * job_.elements * job_.elements);
            }
        });
    }

  private:
    using V = Vec<float>;
    static constexpr int L = kLanes<float>, kPeriodic = 5;
    struct Triple {
        double x, y, z;
    };

    static Triple times(Triple v, const double* m) {
        return {v.x * m[0] + v.y * m[3] + v.z * m[6], v.x * m[1] + v.y * m[4] + v.z * m[7],
                v.x * m[2] + v.y * m[5] + v.z * m[8]};
    }

    void embed(Triple direction, double range, float* features, float* half_turns) const {
        const Triple level = times(direction, room_.level), view = times(direction, room_.view);
        const double reach = std::min(range / room_.scale, room_.most_reach);
        const double log_range =
            std::clamp(std::log(range / room_.typical_range), -room_.most_log_range, room_.most_log_range);
        const double height = std::clamp(level.z * range, -room_.most_height, room_.most_height) / 2;
        const double periodic[kPeriodic] = {level.x * reach, level.y * reach, level.z * reach, view.x,
                                            view.y};
        for (const double value : periodic) *features++ = float(2 * value);
        for (const double value :
             {level.x, level.y, level.z, view.z, std::abs(view.z), reach, log_range, height})
            *features++ = float(value);

        const Index count = kPeriodic * job_.octaves;
        for (Index i = 0; i < count; ++i)
            half_turns[i] = float(periodic[i / job_.octaves] * double(1 << i % job_.octaves));
        for_vectors<float>(0, count, [&](Index i, int lanes) {
            const Phasor<V> wave = phasor(load<float>(half_turns + i, 0, lanes));
            store(features + i, wave.sin, 0, lanes), store(features + count + i, wave.cos, 0, lanes);
        });
    }

    void perceptron(float* values, float* spare, float* terms) const {
        const float* weights = job_.weights;
        for (Index layer = 0; layer < job_.layers; ++layer) {
            const Index inputs = job_.widths[layer], outputs = job_.widths[layer + 1];
            const bool last = layer + 1 == job_.layers;
            float* const to = last ? terms : spare;
            Index j = 0;
            for (; j + 4 * L <= outputs; j += 4 * L)
                columns<4>(values, inputs, weights + j, outputs, last, to + j, L);
            for_vectors<float>(j, outputs, [&](Index first, int lanes) {
                columns<1>(values, inputs, weights + first, outputs, last, to + first, lanes);
            });
            weights += (inputs + 1) * outputs;
            std::swap(values, spare);
        }
    }

    // `Count` vectors of one layer's outputs.
    template <int Count>
    static CORF_INLINE void columns(const float* values, Index inputs, const float* weights, Index stride,
                                    bool last, float* to, int lanes) {
        V sums[Count];
        CORF_UNROLL
        for (int c = 0; c < Count; ++c) sums[c] = load<float>(weights + inputs * stride + c * L, 0, lanes);
        for (Index i = 0; i < inputs; ++i, weights += stride) {
            CORF_UNROLL
            for (int c = 0; c < Count; ++c) sums[c] += values[i] * load<float>(weights + c * L, 0, lanes);
        }
        CORF_UNROLL
        for (int c = 0; c < Count; ++c) store(to + c * L, last ? sums[c] : max(V{}, sums[c]), 0, lanes);
    }

    // power a aᴴ, with real and imaginary parts interleaved.
    void direct_path(Triple direction, float* steering, float* covariance) const {
        const Index count = job_.elements;
        float *const cos = steering, *const sin = steering + count;
        for_vectors<double>(0, count, [&](Index n, int lanes) {
            const auto axis = [&](int a) { return load<double>(job_.half_waves + a * count + n, 0, lanes); };
            const auto wave = phasor(direction.x * axis(0) + direction.y * axis(1) + direction.z * axis(2));
            store(cos + n, wave.cos, 0, lanes), store(sin + n, wave.sin, 0, lanes);
        });
        for (Index m = 0; m < count; ++m) {
            const float real = float(room_.direct_power) * cos[m],
                        imaginary = float(room_.direct_power) * sin[m];
            for (Index n = 0; n < count; ++n, covariance += 2)
                covariance[0] = real * cos[n] + imaginary * sin[n],
                covariance[1] = imaginary * cos[n] - real * sin[n];
        }
    }

    const QueryJob& job_;
    const QueryRoom& room_;
    Index widest_;
};

inline void query_forward(const QueryJob& job) { Query(job).run(); }

}  // namespace corf::CORF_ISA
