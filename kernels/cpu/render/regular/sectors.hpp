// The part of a folded grid that `Monomials` visit in float, from which symmetry gives the rest: a quadrant
// of each row with its four mirror images or, if the array is spaced alike in x and y, an octant with eight.
//
// A sector includes both its edges, and its last vector overlaps the one before, so no lane needs a mask.
#pragma once

#include "render/regular/horner.hpp"

namespace corf::CORF_ISA {

// Images are numbered by what is done to (x, y): bit 2 exchanges them, then bits 0 and 1 negate them. Each
// starts at a whole number of quarter turns, and runs forwards or backwards from there.
constexpr int kQuarters[8] = {0, 2, 4, 2, 1, 1, 3, 3};
constexpr bool kBackwards[8] = {false, true, true, false, true, false, false, true};
constexpr int kWraps = 2;  // This image starts at a full turn, which is the row's first cell.

// The addresses of one vector's images in a spectrum, whose rows have the length `Fold` unless that is 0.
template <class S, int Fold> class Images {
  public:
    CORF_INLINE Images(S* row, Index column, Index fold)
        : ahead_(row + column),
          behind_(row + fold / 4 - column - (kLanes<float> - 1)),
          fold_(Fold ? Fold : fold),
          quarter_(fold_ / 4) {}

    CORF_INLINE S* operator[](int image) const {
        return (kBackwards[image] ? behind_ : ahead_) + (kQuarters[image] - kBackwards[image]) * quarter_;
    }
    // GCC would otherwise keep a pointer for every image, and run out of registers.
    CORF_INLINE void next_row() { ahead_ = opaque(ahead_ + fold_), behind_ = opaque(behind_ + fold_); }

  private:
    S *ahead_, *behind_;
    Index fold_, quarter_;
};

// One vector of a sector's cells. Exchanging the cosines x and y leaves their sum and product alone.
struct SectorPoint {
    Vec<float> sum, product, difference, sin_x, sin_y;
};

class Sectors {
    using V = Vec<float>;
    static constexpr int L = kLanes<float>;

  public:
    static bool serves(const RenderJob& job) { return Monomials::serves(job) && job.fold >= 4 * L; }

    // The points are computed before the batch, so spectra can pass through the cache one at a time.
    CORF_NOINLINE Sectors(const Lattice<float>& basis, const Grid<float>& grid, int threads,
                          Index geometry_id)
        : fold(grid.fold),
          height(grid.count / fold),
          octants(fold % 8 == 0 && fold / 8 + 1 >= L && float(basis.axis(0)[0]) == float(basis.axis(1)[1])),
          edge(fold / (octants ? 8 : 4)),
          places(edge / L + 1),
          block_rows(std::max<Index>(18 / places, 2)),
          blocks(ceil_div(height, block_rows)),
          table_(thread_table()) {
        if (geometry_id && table_.geometry_id == geometry_id) return;
        table_.geometry_id = 0;
        table_.points.resize(height * places);
        const Index tasks = std::min<Index>(threads, blocks);
        parallel_for(threads, tasks, [&](Index task) {
            const Span span = share(blocks, tasks, task);
            for (Index block = span.begin; block < span.end; ++block) tabulate(basis, grid, rows_of(block));
        });
        table_.geometry_id = geometry_id;
    }
    ~Sectors() {
        if (table_.points.size() * sizeof(SectorPoint) > Block::kKeptBytes) table_ = {};
    }
    Sectors(const Sectors&) = delete;
    Sectors& operator=(const Sectors&) = delete;

    // A block is a few whole rows, which stay in the L1 cache. It is visited place by place, row by row.
    Span rows_of(Index block) const {
        return {block * block_rows, std::min((block + 1) * block_rows, height)};
    }
    // A block's [place][row].
    SectorPoint* points_of(Span rows) const { return table_.points.data() + rows.begin * places; }

    // Calls body(count, fold) with the number of images and the rows' length as compile-time constants. The
    // length is 0 but for the usual one, whose addresses then need no arithmetic.
    template <class Body> CORF_INLINE void with_shape(Body&& body) const {
        if (!octants) body(Constant<4>{}, Constant<0>{});
        else if (fold == 360) body(Constant<8>{}, Constant<360>{});
        else body(Constant<8>{}, Constant<0>{});
    }

    Index column(Index place) const { return std::min(place * L, edge + 1 - L); }

    // The part of its cell that each lane stands for.
    V shares(Index place) const {
        const V columns = lane_numbers<float>() + float(column(place));
        const V share = ((columns == 0) | (columns == float(edge))) ? splat(0.5f) : splat(1.0f);
        return columns < float(place * L) ? V{} : share;
    }

    const Index fold, height;
    const bool octants;
    const Index edge, places;  // A sector's last column, and its vectors.
    const Index block_rows, blocks;

  private:
    // Each calling thread has one `Sectors` at a time, and keeps its points for a next call on the same
    // geometry.
    struct Table {
        Index geometry_id = 0;
        std::vector<SectorPoint> points;
    };
    static Table& thread_table() {
        thread_local Table table;
        return table;
    }

    // On an edge, a cell is two images. They agree to the bit because the cell lies exactly on the edge.
    CORF_NOINLINE void tabulate(const Lattice<float>& basis, const Grid<float>& grid, Span rows) const {
        const float step_x = float(2 * basis.axis(0)[0]), step_y = float(2 * basis.axis(1)[1]);
        const Index count = grid.count, step = fold, ahead = block_rows * fold;
        const V mirror = splat(float(octants));
        SectorPoint* to = points_of(rows);
        for (Index place = 0; place < places; ++place) {
            const auto on_edge = lane_numbers<float>() + float(column(place)) == float(edge);
            const double* cells = grid.cells + rows.begin * step + column(place);
            for (Index row = rows.begin; row < rows.end; ++row, cells += step) {
                prefetch<L>(cells, ahead), prefetch<L>(cells + count, ahead);
                const V u = load<float>(cells), v = load<float>(cells + count);
                const Phasor<V> x = phasor(step_x * (on_edge ? mirror * v : u)), y = phasor(step_y * v);
                *to++ = {x.cos + y.cos, x.cos * y.cos, x.cos - y.cos, x.sin, y.sin};
            }
        }
    }

    Table& table_;
};

}  // namespace corf::CORF_ISA
