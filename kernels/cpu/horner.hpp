// The float scan of a small square array, which is the common case, as a polynomial.
//
// cos hα and sin hα / sin α are polynomials in cos α. So a cell needs only its two phasors, which are
// computed once for the whole batch, and Horner's rule takes one multiply-add for each coefficient with no
// table of features. The signs of the sines give the four mirror images. One spectrum at a time passes
// through the cache. Monomials magnify rounding, more with each degree, so double precision and larger arrays
// use `scan`.
#pragma once

#include "transforms.hpp"

namespace corf::CORF_ISA {

// [kind][h][power]: the Chebyshev polynomials T_h and U_h.
constexpr std::array<std::array<std::array<double, 7>, 7>, 2> chebyshev() {
    std::array<std::array<std::array<double, 7>, 7>, 2> table{};
    for (int kind = 0; kind < 2; ++kind) {
        auto& p = table[kind];
        p[0][0] = 1, p[1][1] = 1 + kind;
        for (int h = 2; h < 7; ++h) {
            for (int i = 0; i <= h; ++i) p[h][i] = (i ? 2 * p[h - 1][i - 1] : 0) - p[h - 2][i];
        }
    }
    return table;
}

class HornerScan {
    using V = Vec<float>;

  public:
    static bool serves(const RenderJob& job) {
        return job.nx >= 2 && job.nx <= 4 && job.element_count == job.nx * job.nx;
    }

    CORF_NOINLINE HornerScan(const Lattice<float>& basis, const Grid<float>& grid, int threads)
        : grid_(grid), phasors_(2 * grid.chunks() * kChunk) {
        std::atomic<bool> sound{true};
        const Index tasks = std::min<Index>(threads, grid.chunks());
        parallel_for(threads, tasks, [&](Index task) {
            const Span span = share(grid.chunks(), tasks, task);
            for (Index chunk = span.begin; chunk < span.end; ++chunk) {
                const Cells<float> cells(grid, chunk);
                if (!cells.sound) sound = false;
                basis.step_phasors(cells, phasors_ + 2 * chunk * kChunk);
            }
        });
        sound_ = sound;
    }

    // Turns lag coefficients [2 top + 1][2 top + 1] into monomial ones, in place.
    CORF_NOINLINE static void to_monomials(int top, double* coefficients) {
        static constexpr auto kPowers = chebyshev();
        const int size = 2 * top + 1;
        for (const auto& [along, across] : {std::pair{1, size}, std::pair{size, 1}}) {
            for (int other = 0; other < size; ++other) {
                for (int kind = 0; kind < 2; ++kind) {
                    double* line = coefficients + other * across + kind * (top + 1) * along;
                    for (int power = 0; power <= top - kind; ++power) {
                        double sum = 0;
                        for (int h = power; h <= top - kind; h += 2)
                            sum += kPowers[kind][h][power] * line[h * along];
                        line[power * along] = sum;
                    }
                }
            }
        }
    }

    // Takes one row, of monomial coefficients.
    void scan(const Lattice<float>& basis, int threads, int, const float* coefficients, float* const* values,
              Range<float>* range) const {
        const int top = basis.top();
        const Index tasks = std::min<Index>(threads, grid_.chunks());
        Scratch<Range<float>> ranges(tasks);
        parallel_for(threads, tasks, [&](Index task) {
            const auto kernel = top == 1   ? &HornerScan::scan_span<1>
                                : top == 2 ? &HornerScan::scan_span<2>
                                : top == 3 ? &HornerScan::scan_span<3>
                                : top == 4 ? &HornerScan::scan_span<4>
                                           : &HornerScan::scan_span<6>;
            ranges[task] = (this->*kernel)(share(grid_.vectors, tasks, task), coefficients, *values);
        });
        merge_ranges(ranges.data(), tasks, 1, range);
        range->sound = sound_;
    }

  private:
    // Σ c[j][i] x^i y^j over i < A and j < B.
    template <int A, int B, int Stride> static CORF_INLINE V horner(const float* c, V x, V y) {
        V total{};
        CORF_UNROLL
        for (int j = B - 1; j >= 0; --j) {
            V line = splat(c[j * Stride + A - 1]);
            CORF_UNROLL
            for (int i = A - 2; i >= 0; --i) line = line * x + c[j * Stride + i];
            total = j == B - 1 ? line : total * y + line;
        }
        return total;
    }

    template <int Top> CORF_NOINLINE Range<float> scan_span(Span span, const float* c, float* values) const {
        constexpr int S = 2 * Top + 1, kSines = Top + 1;
        const Phasor<V>* phasors = phasors_ + 2 * span.begin;
        return grid_.fill(span.begin, span.end, values, [&](V(&images)[4]) CORF_INLINE_LAMBDA {
            const Phasor<V> x = *phasors++, y = *phasors++;
            const V even = horner<Top + 1, Top + 1, S>(c, x.cos, y.cos);
            const V odd_x = horner<Top, Top + 1, S>(c + kSines, x.cos, y.cos);
            const V odd_y = horner<Top + 1, Top, S>(c + kSines * S, x.cos, y.cos);
            const V odd_both = horner<Top, Top, S>(c + kSines * S + kSines, x.cos, y.cos);
            const V right = even + x.sin * odd_x, right_odd = odd_y + x.sin * odd_both;
            const V left = even - x.sin * odd_x, left_odd = odd_y - x.sin * odd_both;
            images[0] = right + y.sin * right_odd, images[1] = left + y.sin * left_odd;
            images[2] = right - y.sin * right_odd, images[3] = left - y.sin * left_odd;
        });
    }

    const Grid<float>& grid_;
    Scratch<Phasor<V>> phasors_;
    bool sound_;
};

}  // namespace corf::CORF_ISA
