// The scan of `Sectors`, one spectrum at a time.
//
// Each of a spectrum's four parts is a polynomial f in the cosines x and y. Write f = A + (x - y) B, where A
// and B are symmetric: sums of the features (x^k + y^k) (xy)^j. Then f(y, x) = A - (x - y) B, so an octant's
// eight images take 55 multiply-adds for a 4x4 array, where two quadrants' would take 98.
#pragma once

#include "sectors.hpp"

namespace corf::CORF_ISA {

class SectorScan {
    using V = Vec<float>;
    static constexpr int L = kLanes<float>;

  public:
    static bool serves(const RenderJob& job) { return Sectors::serves(job); }

    SectorScan(const Lattice<float>& basis, const Grid<float>& grid, int threads)
        : sectors_(basis, grid, threads) {}

    // Scans monomial coefficients into `values`, and narrows the spans in `kept` unless it is null.
    Range<float> scan(int top, int threads, const float* coefficients, float* values, Kept* kept) const {
        const Index blocks = sectors_.blocks, tasks = std::min<Index>(threads, blocks);
        Scratch<Range<float>> ranges(blocks);
        Monomials::with_top(top, [&](auto constant) {
            constexpr int Top = decltype(constant)::value;
            const Halves<Top> halves(coefficients);
            parallel_for(threads, tasks, [&](Index task) {
                const Span span = share(blocks, tasks, task);
                for (Index block = span.begin; block < span.end; ++block) {
                    ranges[block] = sectors_.octants ? scan_block<Top, 8>(block, halves, values)
                                                     : scan_block<Top, 4>(block, halves, values);
                }
            });
        });
        Range<float> range;
        merge_ranges(ranges.data(), blocks, 1, &range);
        if (kept) locate_extremes(range, ranges, *kept);
        return range;
    }

  private:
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
                        a[part][k][j] = (term(j + k, j) + term(j, j + k)) / 2;
                        if (k + j >= degree(part)) continue;
                        // (x^(k+1) - y^(k+1)) / (x - y) is feature k, plus xy times the same for k - 2.
                        b[part][k][j] = (term(j + k + 1, j) - term(j, j + k + 1)) / 2;
                        if (j && k + j + 1 < degree(part)) b[part][k][j] += b[part][k + 2][j - 1];
                    }
                }
            }
        }

        float a[4][Top + 1][Top + 1], b[4][Top + 1][Top + 1];
    };

    template <int Top>
    static CORF_INLINE void evaluate(const Halves<Top>& c, V x, V y, V (&a)[4], V (&b)[4]) {
        const V sum = x + y, product = x * y;
        V powers = splat(2.0f), earlier{};
        CORF_UNROLL
        for (int k = 0; k <= Top; ++k) {
            if (k)
                earlier = std::exchange(powers, k == 1   ? sum
                                                : k == 2 ? x * x + y * y
                                                         : sum * powers - product * earlier);
            V feature = powers;
            CORF_UNROLL
            for (int j = 0; j <= Top - k; ++j) {
                if (j) feature = k == 0 && j == 1 ? product : feature * product;
                CORF_UNROLL
                for (int part = 0; part < 4; ++part) {
                    const int degree = c.degree(part);
                    if (k + j == 0)
                        a[part] = splat(c.a[part][0][0]), b[part] = degree ? splat(c.b[part][0][0]) : V{};
                    if (k + j && k + j <= degree && (j < Top || !part)) a[part] += feature * c.a[part][k][j];
                    if (k + j && k + j < degree) b[part] += feature * c.b[part][k][j];
                }
            }
        }
    }

    // Writes the four mirror images from `first` on. At a row's first place, one lane `wraps` into the next
    // row.
    static CORF_INLINE void write(const V (&parts)[4], V sin_x, V sin_y, const Images<float>& to, int first,
                                  bool wraps, Range<float>& range) {
        const V right = parts[0] + sin_x * parts[1], right_odd = parts[2] + sin_x * parts[3];
        const V left = parts[0] - sin_x * parts[1], left_odd = parts[2] - sin_x * parts[3];
        const V images[4] = {right + sin_y * right_odd, left + sin_y * left_odd, right - sin_y * right_odd,
                             left - sin_y * left_odd};
        range.add(images);
        CORF_UNROLL
        for (int i = 0; i < 4; ++i) {
            store(to[first + i], kBackwards[first + i] ? reversed(images[i]) : images[i], 0,
                  L - (first + i == kWraps && wraps));
        }
    }

    template <int Top, int Count>
    CORF_NOINLINE Range<float> scan_block(Index block, const Halves<Top>& halves, float* values) const {
        const Span rows = sectors_.rows_of(block);
        const Index fold = sectors_.fold;
        const Phasor<V>* phasors = sectors_.phasors_of(rows);
        Index next = rows.end * fold;
        Range<float> range;
        for (Index place = 0; place < sectors_.places; ++place) {
            Images<float> to(values + rows.begin * fold, sectors_.column(place), fold);
            for (const auto* const end = phasors + 2 * (rows.end - rows.begin); phasors < end; phasors += 2) {
                const Phasor<V> x = phasors[0], y = phasors[1];
                V a[4], b[4], straight[4], exchanged[4];
                evaluate(*opaque(&halves), x.cos, y.cos, a, b);
                // The images run forwards and backwards at once, which the processor's prefetcher cannot
                // follow.
                prefetch<Count * L / 2>(values, next);
                const V difference = x.cos - y.cos;
                CORF_UNROLL
                for (int part = 0; part < 4; ++part)
                    straight[part] = a[part] + difference * b[part],
                    exchanged[part] = a[part] - difference * b[part];
                write(straight, x.sin, y.sin, to, 0, place == 0, range);
                if (Count == 8) write(exchanged, y.sin, x.sin, to, 4, false, range);
                prefetch<Count * L / 2>(values, next + Count * L / 2);
                to.next_row(), next += Count * L;
            }
        }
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
            if (ranges[block].low() <= low) include(kept.lowest);
            if (ranges[block].high() >= high) include(kept.highest);
        }
    }

    Sectors sectors_;
};

}  // namespace corf::CORF_ISA
