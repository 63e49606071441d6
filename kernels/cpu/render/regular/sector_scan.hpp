// The scan of `Sectors`, one spectrum at a time.
//
// Each of a spectrum's four parts is a polynomial f in the cosines x and y. Write f = A + (x - y) B, where A
// and B are symmetric: sums of the features (x^k + y^k) (xy)^j. Then f(y, x) = A - (x - y) B, so an octant's
// eight images take 55 multiply-adds for a 4x4 array, where two quadrants' would take 98.
#pragma once

#include "render/regular/sectors.hpp"

namespace corf::CORF_ISA {

class SectorScan {
    using V = Vec<float>;
    static constexpr int L = kLanes<float>;

  public:
    static bool serves(const RenderJob& job) { return Sectors::serves(job); }

    SectorScan(const Lattice<float>& basis, const Grid<float>& grid, int threads, Index geometry_id)
        : sectors_(basis, grid, threads, geometry_id) {}

    // Scans monomial coefficients into `values`, and narrows the spans in `kept` unless it is null.
    Range<float> scan(int top, int threads, const float* coefficients, float* values, Kept* kept) const {
        const Index blocks = sectors_.blocks, tasks = std::min<Index>(threads, blocks);
        Scratch<Range<float>> ranges(blocks);
        Monomials::with_top(top, [&](auto constant) {
            constexpr int Top = decltype(constant)::value;
            const Halves<Top> halves(coefficients);
            parallel_for(threads, tasks, [&](Index task) {
                const Span span = share(blocks, tasks, task);
                sectors_.with_shape([&](auto count, auto fold) {
                    for (Index block = span.begin; block < span.end; ++block)
                        ranges[block] = scan_block<Top, count, fold>(block, halves, values);
                });
            });
        });
        Range<float> range;
        merge_ranges(ranges.data(), blocks, 1, &range);
        if (kept) locate_extremes(range, ranges, *kept);
        return range;
    }

  private:
    // Before AVX-512, an x86 multiplication can read a whole vector from memory, but cannot spread one
    // number.
    using Coefficient = std::conditional_t<kManyRegisters, float, V>;
    // `splat`, if `From` is a number and `To` is a vector. Otherwise they are one type.
    template <class To, class From> static CORF_INLINE To as(From value) {
        if constexpr (std::is_same_v<To, From>) return value;
        else return splat(value);
    }

    // The coefficients [part][k][j] of A and B. The feature of k = 0 is (xy)^j alone.
    template <int Top> struct Halves {
        static constexpr int degree(int part) { return Top - (part == 3); }

        explicit Halves(const float* monomials) {
            constexpr int S = 2 * Top + 1;
            CORF_UNROLL
            for (int part = 0; part < 4; ++part) {
                const auto term = [&](int x, int y) CORF_INLINE_LAMBDA {
                    const int column = part % 2 * (Top + 1) + x, row = part / 2 * (Top + 1) + y;
                    return column < S && row < S ? monomials[row * S + column] : 0.0f;
                };
                CORF_UNROLL
                for (int k = Top; k >= 0; --k) {
                    CORF_UNROLL
                    for (int j = 0; j <= Top - k; ++j) {
                        a[part][k][j] = as<Coefficient>((term(j + k, j) + term(j, j + k)) / 2);
                        if (k + j >= degree(part)) continue;
                        // (x^(k+1) - y^(k+1)) / (x - y) is feature k, plus xy times the same for k - 2.
                        b[part][k][j] = as<Coefficient>((term(j + k + 1, j) - term(j, j + k + 1)) / 2);
                        if (j && k + j + 1 < degree(part)) b[part][k][j] += b[part][k + 2][j - 1];
                    }
                }
            }
        }

        Coefficient a[4][Top + 1][Top + 1], b[4][Top + 1][Top + 1];
    };

    template <int Top>
    static CORF_INLINE void evaluate(const Halves<Top>& c, V sum, V product, V (&a)[4], V (&b)[4]) {
        V powers = splat(2.0f), earlier{};
        CORF_UNROLL
        for (int k = 0; k <= Top; ++k) {
            if (k) earlier = std::exchange(powers, k == 1 ? sum : sum * powers - product * earlier);
            V feature = powers;
            CORF_UNROLL
            for (int j = 0; j <= Top - k; ++j) {
                if (j) feature = k == 0 && j == 1 ? product : feature * product;
                CORF_UNROLL
                for (int part = 0; part < 4; ++part) {
                    const int degree = c.degree(part);
                    if (k + j == 0)
                        a[part] = as<V>(c.a[part][0][0]), b[part] = degree ? as<V>(c.b[part][0][0]) : V{};
                    if (k + j && k + j <= degree && (j < Top || !part)) a[part] += feature * c.a[part][k][j];
                    if (k + j && k + j < degree) b[part] += feature * c.b[part][k][j];
                }
            }
        }
    }

    // Turns four parts into the mirror images from `first` on, and writes them. At a row's first place, one
    // lane `wraps` into the next row.
    template <int Fold>
    static CORF_INLINE void write(V (&images)[4], V sin_x, V sin_y, const Images<float, Fold>& to, int first,
                                  bool wraps, Range<float>& range) {
        butterfly(images[0], images[1], sin_x), butterfly(images[2], images[3], sin_x);
        butterfly(images[0], images[2], sin_y), butterfly(images[1], images[3], sin_y);
        range.add(images);
        CORF_UNROLL
        for (int i = 0; i < 4; ++i) {
            store(to[first + i], kBackwards[first + i] ? reversed(images[i]) : images[i], 0,
                  L - (first + i == kWraps && wraps));
        }
    }

    template <int Top, int Count, int Fold>
    CORF_NOINLINE Range<float> scan_block(Index block, const Halves<Top>& halves, float* values) const {
        const Span rows = sectors_.rows_of(block);
        const Index fold = sectors_.fold;
        const SectorPoint* point = sectors_.points_of(rows);
        const float* next = values + rows.end * fold;
        Range<float> range;
        const auto visit = [&](Index place, bool wraps) CORF_INLINE_LAMBDA {
            Images<float, Fold> to(values + rows.begin * fold, sectors_.column(place), fold);
            for (const SectorPoint* const end = point + (rows.end - rows.begin); point < end; ++point) {
                const SectorPoint at = *point;
                V a[4], b[4];
                evaluate(*opaque(&halves), at.sum, at.product, a, b);
                // The images run forwards and backwards at once, which the processor's prefetcher cannot
                // follow.
                prefetch<Count * L, true>(next, 0);
                next = opaque(next + Count * L);
                CORF_UNROLL
                for (int part = 0; part < 4; ++part) butterfly(a[part], b[part], at.difference);
                // Without AVX-512 a partial store is slow, and the block's next row overwrites the lane
                // anyway.
                write(a, at.sin_x, at.sin_y, to, 0, wraps && (L == 16 || point + 1 == end), range);
                if (Count == 8) write(b, at.sin_y, at.sin_x, to, 4, false, range);
                to.next_row();
            }
        };
        visit(0, true);
        for (Index place = 1; place < sectors_.places; ++place) visit(place, false);
        return {range.least, range.greatest};
    }

    // The margin is five times that within which the backward pass takes cells for tied.
    void locate_extremes(const Range<float>& whole, const Range<float>* ranges, Kept& kept) const {
        const float margin = 1e-5f * whole.high(), low = whole.low() + margin, high = whole.high() - margin;
        kept.lowest = kept.highest = {double(sectors_.height * sectors_.fold), 0};
        for (Index block = 0; block < sectors_.blocks; ++block) {
            const auto include = [&](Kept::Cells& cells) {
                cells.begin = std::min(cells.begin, double(sectors_.rows_of(block).begin * sectors_.fold));
                cells.end = double(sectors_.rows_of(block).end * sectors_.fold);
            };
            if (lanes_at_least(splat(low), ranges[block].least)) include(kept.lowest);
            if (lanes_at_least(ranges[block].greatest, splat(high))) include(kept.highest);
        }
    }

    Sectors sectors_;
};

}  // namespace corf::CORF_ISA
