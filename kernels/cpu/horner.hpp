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

// A `Lattice` whose coefficients and moments are those of monomials, for points that are not folded.
class Monomials : public Lattice<float> {
  public:
    using V = Vec<float>;
    static constexpr int kSlopeLayers = 0;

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

    void tabulate(const Points<float>& points, V* table) const {
        step_phasors(points, reinterpret_cast<Phasor<V>*>(table));
    }

    void apply_weights(double* moments) const {
        convert<true>(top(), moments);
        Lattice<float>::apply_weights(moments);
    }

    // For order 1 only: a larger tile would not fit the registers.
    CORF_NOINLINE void project(const V* table, int vectors, int rows, int, const Strip<float>* weights,
                               V* sums) const {
        const auto* const phasors = reinterpret_cast<const Phasor<V>*>(table);
        with_constant<3>(top(), [&](auto top) CORF_INLINE_LAMBDA {
            constexpr int Top = decltype(top)::value;
            for (int row = 0; row < rows; ++row, ++weights, sums += size()) {
                project_part<Top, 0, 0>(phasors, vectors, *weights, sums);
                project_part<Top, 1, 0>(phasors, vectors, *weights, sums);
                project_part<Top, 0, 1>(phasors, vectors, *weights, sums);
                project_part<Top, 1, 1>(phasors, vectors, *weights, sums);
            }
        });
    }

    // Writes each row's function, of coefficients [rows][size], at a chunk's arrivals to `values`, if that is
    // not null. If `slopes` [kAxes] is not null, adds to it the function's derivatives times `weights`. Both
    // are [B, K].
    CORF_NOINLINE void distribute(const V* table, const Run<float>& run, Index total, Rows rows,
                                  const float* coefficients, const float* weights, float* values,
                                  Strip<float>* slopes) const {
        const auto* const phasors = reinterpret_cast<const Phasor<V>*>(table);
        with_top(top(), [&](auto top) CORF_INLINE_LAMBDA {
            constexpr int Top = decltype(top)::value, S = 2 * Top + 1;
            const auto visit = [&](auto with_slopes) CORF_INLINE_LAMBDA {
                for (int row = 0; row < rows.count; ++row, coefficients += S * S) {
                    // A chunk of each row in turn is no pattern that the processor's prefetcher follows.
                    const Index first = rows[row] * total + run.first,
                                soon = row + 2 < rows.count ? 2 * total : run.kPoints;
                    const Phasor<V>* phasor = phasors;
                    int v = 0;
                    for_vectors<float>(first, first + run.count, [&](Index i, int lanes) CORF_INLINE_LAMBDA {
                        const Sample at = sample<Top>(coefficients, phasor);
                        if (!with_slopes || values)
                            store(values + i, at.value, 0, lanes), prefetch<1>(values, i + soon);
                        if (with_slopes) {
                            const V weight = load<float>(weights + i, 0, lanes) * float(2 * kPi);
                            slopes[0][v] += weight * at.by_alpha, slopes[1][v] += weight * at.by_beta;
                            prefetch<1>(weights, i + soon);
                        }
                        phasor += 2, ++v;
                    });
                }
            };
            slopes ? visit(std::true_type{}) : visit(std::false_type{});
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

    struct Dual {
        V value, slope;
    };
    struct Sample {
        V value, by_alpha, by_beta;
    };

    // One step of Horner's rule and of its derivative, after `done` others.
    template <class Term> static CORF_INLINE void advance(Dual& sum, V x, Term term, int done) {
        if (done) sum.slope = done == 1 ? sum.value : sum.slope * x + sum.value;
        sum.value = done ? sum.value * x + term : term - V{};
    }

    // even(cos α) + sin α odd(cos α), and its derivative by α.
    static CORF_INLINE Dual join(Dual even, Dual odd, Phasor<V> at) {
        return {even.value + at.sin * odd.value,
                at.cos * odd.value - at.sin * (even.slope + at.sin * odd.slope)};
    }

    // The compiler drops whichever derivatives its caller does not read.
    template <int Top> static CORF_INLINE Sample sample(const float* coefficients, const Phasor<V>* phasors) {
        constexpr int S = 2 * Top + 1;
        const float* const c = opaque(coefficients);
        const Phasor<V> x = phasors[0], y = phasors[1];
        Dual values[2] = {}, slopes[2] = {};
        CORF_UNROLL
        for (int j = S - 1; j >= 0; --j) {
            Dual parts[2] = {};
            CORF_UNROLL
            for (int i = S - 1; i >= 0; --i)
                advance(parts[i > Top], x.cos, c[j * S + i], (i > Top ? S - 1 : Top) - i);
            const Dual line = join(parts[0], parts[1], x);
            const int done = (j > Top ? S - 1 : Top) - j;
            advance(values[j > Top], y.cos, line.value, done),
                advance(slopes[j > Top], y.cos, line.slope, done);
        }
        const Dual whole = join(values[0], values[1], y);
        return {whole.value, join(slopes[0], slopes[1], y).value, whole.slope};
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

}  // namespace corf::CORF_ISA
