// Unit directions, a chunk at a time, one to a lane: a spectrum's arrivals, and the cells that it is scanned at.
#pragma once

#include "functions.hpp"

namespace corf::CORF_ISA {

// A chunk has at most kChunk vectors, so that its table of features stays in the L1 cache, and always a
// multiple of kUnroll.
constexpr int kChunk = 16;
constexpr int kUnroll = kManyRegisters ? 4 : 2;

// One number for each point of a chunk.
template <class T> struct Strip {
    Vec<T> at[kChunk];
    Vec<T>& operator[](int v) { return at[v]; }
    const Vec<T>& operator[](int v) const { return at[v]; }
};

template <class T> struct Points {
    Strip<T> axis[3];
    int vectors;
};

// A chunk of consecutive points out of `total`.
template <class T> struct Run {
    static constexpr Index kPoints = kChunk * kLanes<T>;
    static Index chunks(Index total) { return ceil_div(total, kPoints); }

    Run(Index total, Index chunk) : first(chunk * kPoints), count(int(std::min(total - first, kPoints))) {}
    int vectors() const { return int(ceil_div(count, kLanes<T>)); }
    int padded_vectors() const { return int(round_up(vectors(), kUnroll)); }
    int lanes(int v) const { return std::min(count - v * kLanes<T>, kLanes<T>); }
    Index offset(int v) const { return first + v * kLanes<T>; }

    // Reads this run's part of `values`, and pads it with zeros.
    template <class S> void read(const S* values, Strip<T>& strip) const {
        for (int v = 0; v < vectors(); ++v) strip[v] = load<T>(values + offset(v), 0, lanes(v));
        for (int v = vectors(); v < padded_vectors(); ++v) strip[v] = Vec<T>{};
    }
    template <class S> void write(const Strip<T>& strip, S* values) const {
        for (int v = 0; v < vectors(); ++v) store(values + offset(v), strip[v], 0, lanes(v));
    }

    Index first;
    int count;
};

// A chunk of arrivals, read from directions [K, 3] of any length.
template <class T> class Arrivals : public Points<T> {
  public:
    template <class Io> Arrivals(const Io* directions, Index total, Index chunk) : run(total, chunk) {
        constexpr int L = kLanes<T>;
        this->vectors = run.padded_vectors();
        for (int v = 0; v < this->vectors; ++v) {
            const int numbers = 3 * run.lanes(v);
            Vec<T> packed[3] = {};
            CORF_UNROLL
            for (int i = 0; i < 3; ++i) {
                if (numbers > i * L)
                    packed[i] = load<T>(directions + 3 * run.offset(v) + i * L, 0, std::min(numbers - i * L, L));
            }
            const Vec<T> x = unpack<0>(packed), y = unpack<1>(packed), z = unpack<2>(packed);
            const Vec<T> squared = x * x + y * y + z * z, zero{};
            const auto usable = (squared >= kSmallest<T> * 1e7f) & (squared <= kLargest<T>);
            const Vec<T> scale = usable ? inverse_root(squared) : zero;
            this->axis[0][v] = usable ? x * scale : zero;
            this->axis[1][v] = usable ? y * scale : zero;
            this->axis[2][v] = usable ? z * scale : zero;
            inverse_length[v] = scale;
            limit_[v] = usable ? splat(kLargest<T>) : -(abs(x) + abs(y) + abs(z));
        }
    }

    // Reads powers or variances [K]. One that its direction cannot carry becomes NaN, and so does its sum.
    template <class Io> void read_weights(const Io* weights, Strip<T>& strip) const {
        run.read(weights, strip);
        for (int v = 0; v < this->vectors; ++v) {
            Vec<T> weight = strip[v];
            const auto allowed = (weight >= 0) & (weight <= limit_[v]);
            // Denormal products are a hundred times slower, and float is used only for far larger totals.
            if constexpr (!kIsDouble<T>) weight = weight > 1e-33f ? weight : Vec<T>{};
            strip[v] = allowed ? weight : splat(kNaN<T>);
        }
    }

    Run<T> run;
    Strip<T> inverse_length;

  private:
    template <int Axis> static CORF_INLINE Vec<T> unpack(const Vec<T> (&packed)[3]) {
        return 3 * lane_numbers<T>() + T(Axis) < T(2 * kLanes<T>) ? pick<Axis, 3>(packed[0], packed[1])
                                                                  : pick<Axis, 3>(packed[2], packed[2]);
    }

    // The largest weight allowed: any for a usable direction, 0 for padding, and none for the rest.
    Strip<T> limit_;
};

// The least and greatest of some values, and whether the inputs behind them were sound.
template <class T> struct Range {
    Vec<T> least = splat(kLargest<T>), greatest = splat(-kLargest<T>);
    bool sound = true;

    CORF_INLINE void add(Vec<T> v) { least = min(v, least), greatest = max(v, greatest); }
    void add(const Range& other) {
        least = min(other.least, least), greatest = max(other.greatest, greatest), sound &= other.sound;
    }
    T low() const { return reduce(least, [](Vec<T> a, Vec<T> b) { return min(a, b); }); }
    T high() const { return reduce(greatest, [](Vec<T> a, Vec<T> b) { return max(a, b); }); }
};

// Unit directions [3, count]. If `fold` is not 0 they form rows of that length, each symmetric in x and y.
template <class T> struct Grid {
    Grid(const double* cells, Index count, Index row = 0)
        : cells(cells), count(count), fold(row >= 2 * kLanes<T> ? row : 0),
          row_vectors(ceil_div(fold / 4 + 1, kLanes<T>)),
          vectors(fold ? count / fold * row_vectors : ceil_div(count, kLanes<T>)) {}

    Index chunks() const { return ceil_div(vectors, kChunk); }
    int parts() const { return fold ? 4 : 1; }

    const double* cells;
    Index count, fold, row_vectors, vectors;
};

// A chunk of a grid's cells. A folded grid yields its first quadrant only, and each point then has four
// parts: the terms that are even or odd in x (bit 0 of the part) and in y (bit 1). Their four signed sums
// are the values at the point's four mirror images. Spare lanes repeat a cell, so extremes need no mask.
template <class T> class Cells : public Points<T> {
  public:
    Cells(const Grid<T>& grid, Index chunk)
        : quarter_(grid.fold / 4), used_(int(std::min<Index>(grid.vectors - chunk * kChunk, kChunk))) {
        this->vectors = int(round_up(used_, kUnroll));
        Index row = grid.fold ? chunk * kChunk / grid.row_vectors * grid.fold : 0;
        Index column = (grid.fold ? chunk * kChunk % grid.row_vectors : chunk * kChunk) * L;
        const Index columns = grid.fold ? quarter_ + 1 : grid.count;
        Vec<T> check{};
        for (int v = 0; v < used_; ++v) {
            const int lanes = int(std::min<Index>(columns - column, L));
            places_[v] = {row, column, lanes};
            CORF_UNROLL
            for (int i = 0; i < 3; ++i) {
                const double* from = grid.cells + i * grid.count + row + column;
                Vec<T> u = first_lanes(load<T>(from, 0, grid.fold ? L : lanes), lanes, splat(T(*from)));
                // cos 90° must be exactly 0 for a cell on an axis to equal its mirror image.
                if (i == 0) u = abs(u) < T(1e-15) ? Vec<T>{} : u;
                this->axis[i][v] = u;
                check += u;
            }
            if ((column += L) >= columns) row += grid.fold, column = 0;
        }
        for (int v = used_; v < this->vectors; ++v) {
            for (Strip<T>& strip : this->axis) strip[v] = Vec<T>{};
        }
        sound = std::isfinite(sum_lanes(check));
    }

    // Stores the values that `parts` make into values [count], and adds them to `range`.
    template <class S> CORF_NOINLINE void write(const Strip<T>* parts, S* values, Range<T>& range) const {
        Range<T> seen = range;
        for (int v = 0; v < used_; ++v) {
            const Place place = places_[v];
            if (!quarter_) {
                seen.add(parts[0][v]);
                store(values + place.column, parts[0][v], 0, place.lanes);
                continue;
            }
            Vec<T> images[4] = {parts[0][v], parts[1][v], parts[2][v], parts[3][v]};
            signed_sums(images);
            seen.least = min(min(min(images[0], images[1]), min(images[2], images[3])), seen.least);
            seen.greatest = max(max(max(images[0], images[1]), max(images[2], images[3])), seen.greatest);
            for_images(place, [&](int image, Index offset, int first, int last, bool backwards) CORF_INLINE_LAMBDA {
                store(values + offset, backwards ? reversed(images[image]) : images[image], first, last);
            });
        }
        range = seen;
    }

    // The transpose of `write`.
    CORF_NOINLINE void read(const T* values, Strip<T>* parts) const {
        for (int v = 0; v < used_; ++v) {
            const Place place = places_[v];
            if (!quarter_) {
                parts[0][v] = load<T>(values + place.column, 0, place.lanes);
                continue;
            }
            Vec<T> images[4];
            for_images(place, [&](int image, Index offset, int first, int last, bool backwards) CORF_INLINE_LAMBDA {
                const Vec<T> loaded = load<T>(values + offset, first, last);
                images[image] = backwards ? reversed(loaded) : loaded;
            });
            signed_sums(images);
            CORF_UNROLL
            for (int part = 0; part < 4; ++part) parts[part][v] = images[part];
        }
        for (int part = 0; part < (quarter_ ? 4 : 1); ++part) {
            for (int v = used_; v < this->vectors; ++v) parts[part][v] = Vec<T>{};
        }
    }

    bool sound;

  private:
    static constexpr int L = kLanes<T>;
    struct Place {
        Index row, column;
        int lanes;
    };

    static CORF_INLINE void signed_sums(Vec<T> (&x)[4]) {
        const Vec<T> a = x[0] + x[1], b = x[0] - x[1], c = x[2] + x[3], d = x[2] - x[3];
        x[0] = a + c, x[1] = b + d, x[2] = a - c, x[3] = b - d;
    }

    // Columns j in [0, Q) give cells j and 2Q + j, and columns in (0, Q] give 2Q - j and 4Q - j, so that
    // every cell of the row is covered once.
    template <class Visit> CORF_INLINE void for_images(const Place& place, Visit&& visit) const {
        const Index ahead = place.row + place.column, behind = place.row - place.column - (L - 1);
        const int open = int(std::min<Index>(quarter_ - place.column, L)), last = L - (place.column == 0);
        visit(0, ahead, 0, open, false);
        visit(1, behind + 2 * quarter_, L - place.lanes, last, true);
        visit(3, ahead + 2 * quarter_, 0, open, false);
        visit(2, behind + 4 * quarter_, L - place.lanes, last, true);
    }

    Index quarter_;
    int used_;
    Place places_[kChunk];
};

}  // namespace corf::CORF_ISA
