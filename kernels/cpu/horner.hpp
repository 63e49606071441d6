// Float sums for a small square array, which is the common case, as polynomials.
//
// cos hα and sin hα / sin α are polynomials in cos α. So a point needs only its two phasors, and Horner's
// rule takes one multiply-add for each coefficient with no table of features. Monomials magnify rounding,
// more with each degree, so double precision and larger arrays keep to `Lattice`.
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

// A `Lattice` whose coefficients and moments are those of monomials. `evaluate` gives one part only.
class Monomials : public Lattice<float> {
  public:
    using V = Vec<float>;

    static bool serves(const RenderJob& job) {
        return job.nx >= 2 && job.nx <= 4 && job.element_count == job.nx * job.nx;
    }

    explicit Monomials(const Lattice<float>& basis) : Lattice<float>(basis) {}

    // Turns lag coefficients [2 top + 1][2 top + 1] into monomial ones, in place. The transpose turns
    // monomial moments into lag ones.
    template <bool Transposed = false> CORF_NOINLINE static void convert(int top, double* values) {
        with_top(top, [&](auto constant) CORF_INLINE_LAMBDA {
            constexpr int Top = decltype(constant)::value, S = 2 * Top + 1;
            for (int row = 0; row < S; ++row) convert_line<Top, 1, Transposed>(values + row * S);
            for (int column = 0; column < S; ++column) convert_line<Top, S, Transposed>(values + column);
        });
    }

    // Calls body with `top` as a compile-time constant.
    template <class Body> static CORF_INLINE void with_top(int top, Body&& body) {
        if (top == 6) body(std::integral_constant<int, 6>{});
        else with_constant<4>(top, body);
    }

    // The values at the four mirror images of a vector of points.
    template <int Top>
    static CORF_INLINE void images(const float* c, const Phasor<V>* phasors, V (&values)[4]) {
        constexpr int S = 2 * Top + 1, kSines = Top + 1;
        asm volatile(""
                     : "+r"(c));  // Or GCC copies the coefficients, which fit no registers, before each loop.
        const Phasor<V> x = phasors[0], y = phasors[1];
        const V even = horner<Top + 1, Top + 1, S>(c, x.cos, y.cos);
        const V odd_x = horner<Top, Top + 1, S>(c + kSines, x.cos, y.cos);
        const V odd_y = horner<Top + 1, Top, S>(c + kSines * S, x.cos, y.cos);
        const V odd_both = horner<Top, Top, S>(c + kSines * S + kSines, x.cos, y.cos);
        const V right = even + x.sin * odd_x, right_odd = odd_y + x.sin * odd_both;
        const V left = even - x.sin * odd_x, left_odd = odd_y - x.sin * odd_both;
        values[0] = right + y.sin * right_odd, values[1] = left + y.sin * left_odd;
        values[2] = right - y.sin * right_odd, values[3] = left - y.sin * left_odd;
    }

    void tabulate(const Points<float>& points, V* table) const {
        step_phasors(points, reinterpret_cast<Phasor<V>*>(table));
    }

    void apply_weights(double* moments) const {
        convert<true>(top(), moments);
        Lattice<float>::apply_weights(moments);
    }

    // For order 1 only: a larger tile would not fit the registers.
    CORF_NOINLINE void project(const V* table, int vectors, int rows, int parts, const Strip<float>* weights,
                               V* sums) const {
        const auto* const phasors = reinterpret_cast<const Phasor<V>*>(table);
        with_constant<3>(top(), [&](auto top) CORF_INLINE_LAMBDA {
            constexpr int Top = decltype(top)::value;
            for (int row = 0; row < rows; ++row, weights += parts, sums += size()) {
                project_part<Top, 0, 0>(phasors, vectors, weights[0], sums);
                project_part<Top, 1, 0>(phasors, vectors, weights[1 & (parts - 1)], sums);
                project_part<Top, 0, 1>(phasors, vectors, weights[2 & (parts - 1)], sums);
                project_part<Top, 1, 1>(phasors, vectors, weights[3 & (parts - 1)], sums);
            }
        });
    }

    CORF_NOINLINE void evaluate(const V* table, int vectors, int rows, int, const float* coefficients,
                                Strip<float>* values) const {
        const auto* const phasors = reinterpret_cast<const Phasor<V>*>(table);
        with_top(top(), [&](auto top) CORF_INLINE_LAMBDA {
            for (int row = 0; row < rows; ++row, coefficients += size()) {
                for (int v = 0; v < vectors; ++v) {
                    V all[4];
                    images<decltype(top)::value>(coefficients, phasors + 2 * v, all);
                    values[row][v] = all[0];
                }
            }
        });
    }

  private:
    template <int Top, int Stride, bool Transposed> static CORF_INLINE void convert_line(double* line) {
        constexpr auto kPowers = chebyshev();
        CORF_UNROLL
        for (int kind = 0; kind < 2; ++kind, line += (Top + 1) * Stride) {
            double sums[Top + 1] = {};
            CORF_UNROLL
            for (int h = 0; h <= Top - kind; ++h) {
                CORF_UNROLL
                for (int power = h % 2; power <= h; power += 2)
                    sums[Transposed ? h : power] +=
                        kPowers[kind][h][power] * line[(Transposed ? power : h) * Stride];
            }
            CORF_UNROLL
            for (int i = 0; i <= Top - kind; ++i) line[i * Stride] = sums[i];
        }
    }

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

    template <int Top, int OddX, int OddY>
    static CORF_INLINE void project_part(const Phasor<V>* phasors, int vectors, const Strip<float>& weights,
                                         V* sums) {
        constexpr int A = Top + 1 - OddX, B = Top + 1 - OddY, S = 2 * Top + 1;
        V tile[B][A] = {};
        for (const V *weight = weights.at, *const end = weight + vectors; weight < end;
             ++weight, phasors += 2) {
            const V x = phasors[0].cos, y = phasors[1].cos, powers[4] = {x, x, x * x, x * x * x};
            V weighted = OddX ? *weight * phasors[0].sin : *weight;
            if (OddY) weighted *= phasors[1].sin;
            CORF_UNROLL
            for (int b = 0; b < B; ++b, weighted *= y) {
                CORF_UNROLL
                for (int a = 0; a < A; ++a) tile[b][a] += a ? weighted * powers[a] : weighted;
            }
        }
        sums += (Top + 1) * (OddY * S + OddX);
        CORF_UNROLL
        for (int i = 0; i < A * B; ++i) sums[i / A * S + i % A] += tile[i / A][i % A];
    }
};

// Scans a folded grid with `Monomials`. The cells' phasors are computed once for the whole batch, so spectra
// can pass through the cache one at a time.
class HornerScan {
    using V = Vec<float>;

  public:
    static bool serves(const RenderJob& job) {
        return Monomials::serves(job) && job.fold >= 2 * kLanes<float>;
    }

    CORF_NOINLINE HornerScan(const Lattice<float>& basis, const Grid<float>& grid, int threads)
        : grid_(grid), phasors_(2 * grid.chunks() * kChunk) {
        const Index tasks = std::min<Index>(threads, grid.chunks());
        parallel_for(threads, tasks, [&](Index task) {
            const Span span = share(grid.chunks(), tasks, task);
            for (Index chunk = span.begin; chunk < span.end; ++chunk)
                basis.step_phasors(Cells<float>(grid, chunk), phasors_ + 2 * chunk * kChunk);
        });
    }

    // Takes one spectrum, of monomial coefficients.
    void scan(const Lattice<float>& basis, int threads, int, const float* coefficients, float* const* values,
              Range<float>* range) const {
        const Index height = grid_.count / grid_.fold, tasks = std::min<Index>(threads, height);
        Scratch<Range<float>> ranges(tasks);
        parallel_for(threads, tasks, [&](Index task) {
            Monomials::with_top(basis.top(), [&](auto top) {
                ranges[task] =
                    scan_rows<decltype(top)::value>(share(height, tasks, task), coefficients, *values);
            });
        });
        merge_ranges(ranges.data(), tasks, 1, range);
    }

  private:
    template <int Top> CORF_NOINLINE Range<float> scan_rows(Span rows, const float* c, float* values) const {
        const Grid<float> grid = grid_;
        const Phasor<V>* phasors = phasors_ + 2 * rows.begin * grid.row_vectors;
        Range<float> range;
        for (float *row = values + rows.begin * grid.fold, *const end = values + rows.end * grid.fold;
             row < end; row += grid.fold) {
            grid.along_row([&](Place place, auto inner) CORF_INLINE_LAMBDA {
                V images[4];
                Monomials::images<Top>(c, phasors, images);
                grid.write<decltype(inner)::value>(place, images, row, range);
                phasors += 2;
            });
        }
        return {range.least, range.greatest};
    }

    const Grid<float>& grid_;
    Scratch<Phasor<V>> phasors_;
};

}  // namespace corf::CORF_ISA
