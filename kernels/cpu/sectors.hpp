// The float scan of a folded grid with `Monomials`, and its transpose, one spectrum at a time.
//
// Only one sector of each row is visited, and symmetry gives the rest: four mirror images of a quadrant or,
// if the array is spaced alike in x and y, eight of an octant. The octant's other four exchange x and y. A
// polynomial f(x, y) is Σ x^k D_k(xy) + y^k D_-k(xy) over its matrix's diagonals D, which f(y, x) shares.
//
// A sector includes both its edges, and its last vector overlaps the one before, so no lane is ever idle.
#pragma once

#include "horner.hpp"

namespace corf::CORF_ISA {

// Of some cells: Σ G and Σ G S + 2 G_v V over the outputs S and V and their gradients G, and bounds on S.
template <class T> struct Tally {
    struct Findings {
        T plain, weighted, least, greatest;
    };

    CORF_INLINE void add(Vec<T> output, Vec<T> gradient) { plain += gradient, weighted += gradient * output; }
    Findings findings() const { return {sum_lanes(plain), sum_lanes(weighted), range.low(), range.high()}; }

    Vec<T> plain{}, weighted{};
    Range<T> range;
};

class Sectors {
    using V = Vec<float>;
    static constexpr int L = kLanes<float>;

  public:
    static bool serves(const RenderJob& job) { return Monomials::serves(job) && job.fold >= 4 * L; }

    CORF_NOINLINE Sectors(const Lattice<float>& basis, const Grid<float>& grid, int threads)
        : fold_(grid.fold),
          height_(grid.count / fold_),
          octants_(fold_ % 8 == 0 && fold_ / 8 + 1 >= L &&
                   float(basis.axis(0)[0]) == float(basis.axis(1)[1])),
          edge_(fold_ / (octants_ ? 8 : 4)),
          vectors_(edge_ / L + 1),
          phasors_(2 * height_ * vectors_),
          shares_(vectors_) {
        for (Index v = 0; v < vectors_; ++v) {
            const V columns = lane_numbers<float>() + float(column(v));
            const V share = ((columns == 0) | (columns == float(edge_))) ? splat(0.5f) : splat(1.0f);
            shares_[v] = columns < float(v * L) ? V{} : share;
        }
        const Index tasks = std::min<Index>(threads, height_);
        parallel_for(threads, tasks, [&](Index task) { tabulate(basis, grid, share(height_, tasks, task)); });
    }

    Index height() const { return height_; }

    // Takes one spectrum, of monomial coefficients.
    void scan(const Lattice<float>& basis, int threads, int, const float* coefficients, float* const* values,
              Range<float>* range) const {
        const Index tasks = std::min<Index>(threads, height_);
        Scratch<Range<float>> ranges(tasks);
        parallel_for(threads, tasks, [&](Index task) {
            const Span rows = share(height_, tasks, task);
            Monomials::with_top(basis.top(), [&](auto top) {
                constexpr int Top = decltype(top)::value;
                ranges[task] = octants_ ? scan_rows<Top, 8>(rows, coefficients, *values)
                                        : scan_rows<Top, 4>(rows, coefficients, *values);
            });
        });
        merge_ranges(ranges.data(), tasks, 1, range);
    }

    // A spectrum's saved outputs and their gradient. A cell's amplitude is offset + output extent.
    struct Outputs {
        const float *values, *gradient;
        float offset, extent;
    };

    // Adds to sums [size] the monomial moments of gradient / amplitude over these rows of the grid.
    Tally<float> unscan(int top, Span rows, const Outputs& outputs, V* sums) const {
        return octants_ ? unscan_rows<8>(top, rows, outputs, sums) : unscan_rows<4>(top, rows, outputs, sums);
    }

  private:
    Index column(Index v) const { return std::min(v * L, edge_ + 1 - L); }

    // Images are numbered by what is done to (x, y): bit 2 exchanges them, then bits 0 and 1 negate them.
    // Each starts at a multiple of a quarter turn, and runs forwards or backwards from there.
    static constexpr int kQuarters[8] = {0, 2, 4, 2, 1, 1, 3, 3};
    static constexpr bool kBackwards[8] = {false, true, true, false, true, false, false, true};
    static constexpr int kWraps = 2;  // This image starts at a full turn, which is the row's first cell.

    // Where a vector's images lie. Addresses come from two pointers, or else they take a seventh of the loop.
    template <class S> struct Images {
        CORF_INLINE Images(S* row, Index column, Index quarter)
            : ahead(opaque(row + column)),
              behind(opaque(row + quarter - column - (L - 1))),
              quarter(quarter) {}
        CORF_INLINE S* operator[](int image) const {
            return (kBackwards[image] ? behind : ahead) + (kQuarters[image] - kBackwards[image]) * quarter;
        }
        S *ahead, *behind;
        Index quarter;
    };

    // Calls visit(row's first cell, column, phasors) for each vector of these rows.
    template <class Visit> CORF_INLINE void for_sector(Span rows, Visit&& visit) const {
        const Index fold = fold_, last = edge_ + 1 - L;
        const Phasor<V>* phasors = phasors_ + 2 * rows.begin * vectors_;
        for (Index row = rows.begin * fold, column = 0, end = rows.end * fold; row < end; phasors += 2) {
            visit(row, column, phasors);
            if (column == last) row += fold, column = 0;
            else column = std::min(column + L, last);
        }
    }

    // On an edge, a cell is two images. They agree to the bit because the cell lies exactly on the edge.
    CORF_NOINLINE void tabulate(const Lattice<float>& basis, const Grid<float>& grid, Span rows) const {
        const float step_x = float(2 * basis.axis(0)[0]), step_y = float(2 * basis.axis(1)[1]);
        const double *const xs = grid.cells, *const ys = xs + grid.count;
        const bool octants = octants_;
        const float edge = float(edge_);
        Phasor<V>* to = phasors_ + 2 * rows.begin * vectors_;
        for_sector(rows, [&](Index row, Index column, const Phasor<V>*) CORF_INLINE_LAMBDA {
            const V x = load<float>(xs + row + column), y = load<float>(ys + row + column);
            const auto on_edge = lane_numbers<float>() + float(column) == edge;
            *to++ = phasor(step_x * (on_edge ? octants ? y : V{} : x));
            *to++ = phasor(step_y * y);
        });
    }

    // Σ c[j][i] x^i y^j over i < A and j < B, and the same with x and y exchanged.
    template <int A, int B, int Stride>
    static CORF_INLINE std::pair<V, V> both_ways(const float* c, V x, V y, V product) {
        const auto diagonal = [&](int i, int j) CORF_INLINE_LAMBDA {
            const int length = std::min(A - i, B - j);
            V sum = splat(c[(j + length - 1) * Stride + i + length - 1]);
            CORF_UNROLL
            for (int k = length - 2; k >= 0; --k) sum = sum * product + c[(j + k) * Stride + i + k];
            return sum;
        };
        V straight = diagonal(0, 0), exchanged = straight;
        const auto add_side = [&](int count, bool along_x) CORF_INLINE_LAMBDA {
            const V own = along_x ? x : y, other = along_x ? y : x;
            V first{}, second{};
            CORF_UNROLL
            for (int k = count - 1; k > 0; --k) {
                const V term = along_x ? diagonal(k, 0) : diagonal(0, k);
                first = k == count - 1 ? term : first * own + term;
                second = k == count - 1 ? term : second * other + term;
            }
            if (count > 1) straight += first * own, exchanged += second * other;
        };
        add_side(A, true), add_side(B, false);
        return {straight, exchanged};
    }

    template <int Top, int Count>
    CORF_NOINLINE Range<float> scan_rows(Span rows, const float* coefficients, float* values) const {
        constexpr int S = 2 * Top + 1, kSines = Top + 1;
        const Index quarter = fold_ / 4;
        Range<float> range;
        for_sector(rows, [&](Index row, Index column, const Phasor<V>* phasors) CORF_INLINE_LAMBDA {
            const float* const c = opaque(coefficients);
            const Phasor<V> x = phasors[0], y = phasors[1];
            const V product = x.cos * y.cos;
            const auto even = both_ways<Top + 1, Top + 1, S>(c, x.cos, y.cos, product);
            const auto odd_x = both_ways<Top, Top + 1, S>(c + kSines, x.cos, y.cos, product);
            const auto odd_y = both_ways<Top + 1, Top, S>(c + kSines * S, x.cos, y.cos, product);
            const auto odd = both_ways<Top, Top, S>(c + kSines * S + kSines, x.cos, y.cos, product);
            const Images<float> to(values + row, column, quarter);
            const auto write = [&](int base, V sin_x, V sin_y, V e, V ox, V oy, V o) CORF_INLINE_LAMBDA {
                const V right = e + sin_x * ox, right_odd = oy + sin_x * o;
                const V left = e - sin_x * ox, left_odd = oy - sin_x * o;
                const V images[4] = {right + sin_y * right_odd, left + sin_y * left_odd,
                                     right - sin_y * right_odd, left - sin_y * left_odd};
                range.add(images);
                CORF_UNROLL
                for (int i = 0; i < 4; ++i) {
                    store(to[base + i], kBackwards[base + i] ? reversed(images[i]) : images[i], 0,
                          L - (base + i == kWraps && column == 0));
                }
            };
            write(0, x.sin, y.sin, even.first, odd_x.first, odd_y.first, odd.first);
            if (Count == 8) write(4, y.sin, x.sin, even.second, odd_x.second, odd_y.second, odd.second);
            // The images run forwards and backwards at once, which the processor's prefetcher cannot follow.
            prefetch<Count * L>(values, row + kRowsAhead * 4 * quarter + Count * column);
        });
        return {range.least, range.greatest};
    }

    // The weights of a vector's four parts, with their sines, as they stand and with x and y exchanged.
    struct Parts {
        V straight[4], exchanged[4];
    };

    // Asks for the outputs some rows ahead, a little in every loop: a burst would stall the loads behind it.
    template <int Count> struct Fetcher {
        template <int Eighths> CORF_INLINE void fetch() {
            constexpr int kCells = Count * L * Eighths / 8;
            prefetch<kCells>(outputs.values, next), prefetch<kCells>(outputs.gradient, next);
            next += kCells;
        }
        Outputs outputs;
        Index next;
    };

    template <int Count>
    CORF_NOINLINE Tally<float> weigh(Span rows, Fetcher<Count>& fetcher, Parts* __restrict parts) const {
        Fetcher<Count> ahead = fetcher;
        const Outputs outputs = ahead.outputs;
        const Index quarter = fold_ / 4;
        const V* const shares = shares_;
        Tally<float> tally;
        for_sector(rows, [&](Index row, Index column, const Phasor<V>* phasors) CORF_INLINE_LAMBDA {
            const Images<const float> values(outputs.values + row, column, quarter),
                incoming(outputs.gradient + row, column, quarter);
            const auto read = [&](const Images<const float>& from, int image) CORF_INLINE_LAMBDA {
                if (image == kWraps && column == 0)
                    return pick<1, 1>(load<float>(from[image] - 1), load<float>(from[0]));
                return load<float>(from[image]);
            };
            const V forwards = shares[std::size_t(column + L - 1) / L], backwards = reversed(forwards);
            const auto fold = [&](int base, V sin_x, V sin_y, V(&part)[4]) CORF_INLINE_LAMBDA {
                V sums[2], differences[2];
                CORF_UNROLL
                for (int i = 0; i < 2; ++i) {
                    // Opposite images run the same way. One division serves both, since an amplitude is
                    // within a factor of 100 of 1.
                    const V s = read(values, base + i), t = read(values, base + 3 - i);
                    const V g = read(incoming, base + i), h = read(incoming, base + 3 - i);
                    const V share = kBackwards[base + i] ? backwards : forwards;
                    tally.range.add(s), tally.range.add(t);
                    tally.plain += share * (g + h), tally.weighted += share * (g * s + h * t);
                    const V a = outputs.offset + s * outputs.extent, b = outputs.offset + t * outputs.extent;
                    const V scale = share / (a * b), cross = h * a;
                    sums[i] = (g * b + cross) * scale, differences[i] = (g * b - cross) * scale;
                    if (kBackwards[base + i])
                        sums[i] = reversed(sums[i]), differences[i] = reversed(differences[i]);
                }
                part[0] = sums[0] + sums[1], part[1] = (differences[0] - differences[1]) * sin_x;
                part[2] = (differences[0] + differences[1]) * sin_y;
                part[3] = (sums[0] - sums[1]) * (phasors[0].sin * phasors[1].sin);
            };
            fold(0, phasors[0].sin, phasors[1].sin, parts->straight);
            ahead.template fetch<2>();
            if (Count == 8) fold(4, phasors[1].sin, phasors[0].sin, parts->exchanged);
            ahead.template fetch<2>();
            ++parts;
        });
        fetcher.next = ahead.next;
        return {tally.plain, tally.weighted, {tally.range.least, tally.range.greatest}};
    }

    // The transpose of `both_ways`, for one part.
    template <int Top, int Count, int Part>
    CORF_NOINLINE void project(Span rows, Fetcher<Count>& fetcher, const Parts* parts, V* sums) const {
        constexpr int A = Top + 1 - Part % 2, B = Top + 1 - Part / 2, S = 2 * Top + 1;
        Fetcher<Count> ahead = fetcher;
        V tile[B][A] = {};
        const Phasor<V>* phasors = phasors_ + 2 * rows.begin * vectors_;
        for (const Parts* const end = parts + (rows.end - rows.begin) * vectors_; parts < end;
             ++parts, phasors += 2) {
            V x[Top + 1], y[Top + 1], product[Top + 1];
            x[1] = phasors[0].cos, y[1] = phasors[1].cos, product[1] = x[1] * y[1];
            CORF_UNROLL
            for (int k = 2; k <= Top; ++k)
                x[k] = x[k - 1] * x[1], y[k] = y[k - 1] * y[1], product[k] = product[k - 1] * product[1];
            const V straight = parts->straight[Part], exchanged = Count == 8 ? parts->exchanged[Part] : V{};
            const auto add_diagonal = [&](int i, int j, const V* own, const V* other) CORF_INLINE_LAMBDA {
                const int length = std::min(A - i, B - j);
                V weight = i + j ? straight * own[i + j] : straight;
                if (Count == 8) weight += i + j ? exchanged * other[i + j] : exchanged;
                CORF_UNROLL
                for (int k = 0; k < length; ++k) tile[j + k][i + k] += k ? weight * product[k] : weight;
            };
            CORF_UNROLL
            for (int i = 0; i < A; ++i) add_diagonal(i, 0, x, y);
            CORF_UNROLL
            for (int j = 1; j < B; ++j) add_diagonal(0, j, y, x);
            ahead.template fetch<1>();
        }
        fetcher.next = ahead.next;
        sums += (Top + 1) * (Part / 2 * S + Part % 2);
        CORF_UNROLL
        for (int i = 0; i < A * B; ++i) sums[i / A * S + i % A] += tile[i / A][i % A];
    }

    // Five short loops, because a single long one outgrows the processor's cache of decoded instructions.
    template <int Count> Tally<float> unscan_rows(int top, Span rows, const Outputs& outputs, V* sums) const {
        Scratch<Parts> parts((rows.end - rows.begin) * vectors_);
        Fetcher<Count> fetcher{outputs, rows.end * fold_};
        const Tally<float> tally = weigh(rows, fetcher, parts);
        with_constant<3>(top, [&](auto constant) {
            constexpr int Top = decltype(constant)::value;
            project<Top, Count, 0>(rows, fetcher, parts, sums),
                project<Top, Count, 1>(rows, fetcher, parts, sums);
            project<Top, Count, 2>(rows, fetcher, parts, sums),
                project<Top, Count, 3>(rows, fetcher, parts, sums);
        });
        return tally;
    }

    static constexpr Index kRowsAhead = 4;

    Index fold_, height_;
    bool octants_;
    Index edge_, vectors_;        // A sector's last column, and its vectors.
    Scratch<Phasor<V>> phasors_;  // [row][vector][x, y]
    Scratch<V> shares_;           // [vector]: the part of its cell that each lane counts for.
};

}  // namespace corf::CORF_ISA
