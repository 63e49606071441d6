// The float scan of an irregular array on a grid with evenly spaced azimuths.
//
// Along a row, a pair of elements d wavelengths apart contributes azimuth harmonics m of size J_m(2π d cos
// el), which vanish quickly past m = 2π d. So the costly sum over pairs runs at just enough azimuths to fix
// every harmonic above rounding, about 56 of 360, and trigonometric interpolation gives the rest. That too is
// folded: each of the four parts has its own small matrix.
#pragma once

#include "render/transforms.hpp"

namespace corf::CORF_ISA {

class AzimuthScan {
    using V = Vec<float>;
    static constexpr int L = kLanes<float>;

  public:
    static bool serves(const RenderJob& job) {
        return job.fold && job.element_count >= 6 && 2 * samples_for(job) <= job.fold;
    }

    CORF_NOINLINE explicit AzimuthScan(const RenderJob& job)
        : fine_(job.cells, job.cell_count, job.fold),
          height_(job.cell_count / job.fold),
          samples_(samples_for(job)),
          nodes_(samples_ / 4 + 1),
          cells_(3 * height_ * samples_),
          matrix_(fine_.row_vectors * nodes_ * 4) {
        const Index count = height_ * samples_, padded = round_up(samples_, L), width = fine_.row_vectors * L;
        Scratch<double> circle(2 * padded);
        fill_phasors(2.0 / samples_, padded, padded, circle.data(), circle + padded);
        for (Index row = 0; row < height_; ++row) {
            const double radius = job.cells[row * job.fold],
                         z = job.cells[2 * job.cell_count + row * job.fold];
            for_vectors<double>(0, samples_, [&](Index s, int lanes) {
                double* const to = cells_ + row * samples_ + s;
                store(to, radius * load<double>(circle + s), 0, lanes);
                store(to + count, radius * load<double>(circle + padded + s), 0, lanes);
                store(to + 2 * count, splat(z), 0, lanes);
            });
        }

        // Harmonic m is odd in y as a sine, and odd in x as a cosine of odd m or a sine of even m.
        matrix_.zero();
        Scratch<float> waves(2 * width);
        for (Index m = 0; m < samples_ / 2; ++m) {
            fill_phasors(2.0 * m / job.fold, width, fine_.quarter, waves.data(), waves + width);
            for (Index node = 0; node < nodes_; ++node) {
                const double* const at = circle + m * node % samples_;
                for (int sine = 0; sine < 2; ++sine) {
                    const float weight = float((m ? 2 : 1) * at[sine * padded] / samples_);
                    for (Index v = 0; v < fine_.row_vectors; ++v)
                        matrix_[(v * nodes_ + node) * 4 + 2 * sine + (m + sine) % 2] +=
                            weight * load<float>(waves + sine * width + v * L);
                }
            }
        }
    }

    void scan(const Pairs<float>& basis, int threads, int rows, const float* coefficients,
              float* const* values, Range<float>* ranges) const {
        const Index count = height_ * samples_, blocks = ceil_div(height_, kUnroll),
                    tasks = std::min<Index>(threads, blocks);
        Scratch<float> coarse(rows * count);
        float* starts[kMaxRows];
        for (int row = 0; row < rows; ++row) starts[row] = coarse + row * count;
        CORF_ISA::scan<float>(basis, Grid<float>(cells_, count), threads, rows, coefficients, starts, ranges);

        Scratch<Range<float>> partial(tasks * rows);
        parallel_for(threads, tasks, [&](Index task) {
            for (int row = 0; row < rows; ++row)
                partial[task * rows + row] =
                    interpolate(share(blocks, tasks, task), starts[row], values[row]);
        });
        merge_ranges(partial.data(), tasks, rows, ranges);
    }

  private:
    // Enough azimuths that the harmonics left out, with their aliases, stay under 3e-8 of the largest power.
    // For m > x, J_m(x) <= (x / 2)^m exp(-x² / 4 (m + 1)) / m!.
    static Index samples_for(const RenderJob& job) {
        double squared = 1e-12;
        for (Index n = 0; n < 3 * job.element_count; n += 3) {
            for (Index m = 0; m < n; m += 3) {
                const double x = job.elements[n] - job.elements[m],
                             y = job.elements[n + 1] - job.elements[m + 1];
                squared = std::max(squared, x * x + y * y);
            }
        }
        const double x = 2 * kPi * std::sqrt(squared);
        double log_term = 0;
        Index m = 1;
        for (; m < job.fold; ++m) {
            log_term += std::log(x / 2 / m);
            if (m > x && log_term - x * x / (4 * (m + 1)) < std::log(3e-8 / 5)) break;
        }
        return std::max<Index>(round_up(2 * m, 4), 2 * L);
    }

    // exp(jπ step min(i, last)) for i < count. What should be 0 is exactly 0, as it is for a grid's cells.
    template <class S> static void fill_phasors(double step, Index count, Index last, S* cos, S* sin) {
        for (Index i = 0; i < count; i += kLanes<double>) {
            const auto wave = phasor(step * min(lane_numbers<double>() + double(i), splat(double(last))));
            store(cos + i, abs(wave.cos) < 1e-12 ? Vec<double>{} : wave.cos);
            store(sin + i, abs(wave.sin) < 1e-12 ? Vec<double>{} : wave.sin);
        }
    }

    // Takes blocks of kUnroll rows, which share each load of the matrix.
    CORF_NOINLINE Range<float> interpolate(Span blocks, const float* coarse, float* values) const {
        const Grid<float> fine = fine_, samples(nullptr, height_ * samples_, samples_);
        Scratch<V> parts(samples.row_vectors * kUnroll * 4);
        parts.zero();
        Range<float> range;
        for (Index first = blocks.begin * kUnroll; first < blocks.end * kUnroll; first += kUnroll) {
            const Index rows = std::min<Index>(kUnroll, height_ - first);
            for (Index row = 0; row < rows; ++row) {
                for (Index v = 0; v < samples.row_vectors; ++v) {
                    V images[4];
                    samples.read(samples.at((first + row) * samples_, v * L), coarse, images);
                    fold_images(images);
                    std::copy_n(images, 4, parts + (v * kUnroll + row) * 4);
                }
            }
            const V* matrix = matrix_;
            for (Index v = 0; v < fine.row_vectors; ++v) {
                V sums[kUnroll][4] = {};
                for (std::size_t node = 0, nodes = nodes_; node < nodes; ++node, matrix += 4) {
                    const float* const at =
                        reinterpret_cast<const float*>(parts + node / L * kUnroll * 4) + node % L;
                    CORF_UNROLL
                    for (int i = 0; i < kUnroll * 4; ++i) sums[i / 4][i % 4] += matrix[i % 4] * at[i * L];
                }
                CORF_UNROLL
                for (int row = 0; row < kUnroll; ++row) {
                    signed_sums(sums[row]);
                    if (row < rows)
                        fine.write(fine.at((first + row) * fine.fold, v * L), sums[row], values, range);
                }
            }
        }
        return range;
    }

    Grid<float> fine_;
    Index height_, samples_, nodes_;
    Scratch<double> cells_;
    Scratch<V> matrix_;  // [vector of a row][node][part]
};

}  // namespace corf::CORF_ISA
