// The transpose of the scan of `Sectors`, straight from a spectrum's saved outputs and their gradient.
//
// The monomials x^i y^j with the same i - j differ by powers of xy, which exchanging x and y leaves alone. So
// a cell and its exchanged image add their weights once for each such diagonal, and then share its moments.
#pragma once

#include "sectors.hpp"

namespace corf::CORF_ISA {

// A cell's amplitude is in proportion to its value plus `offset`.
struct SavedOutputs {
    const float *values, *gradient;
    float offset;
};

// One block, of `Count` images. It takes five short loops: one long one would not keep its sums in registers.
template <int Count> class SectorUnscan {
    using V = Vec<float>;
    static constexpr int L = kLanes<float>;

  public:
    SectorUnscan(const Sectors& sectors, const SavedOutputs& outputs, Index block)
        : sectors_(sectors),
          outputs_(outputs),
          rows_(sectors.rows_of(block)),
          next_(rows_.end * sectors.fold),
          vectors_((rows_.end - rows_.begin) * sectors.places),
          parts_(vectors_) {}

    // Adds to `sums` the monomial moments of G / (S + offset), and after them Σ G and Σ G S, for the outputs
    // S.
    void add_to(int top, V* sums) {
        for (Index place = 0; place < sectors_.places; ++place)
            weigh(place, sums + (2 * top + 1) * (2 * top + 1));
        with_constant<3>(top, [&](auto constant) {
            constexpr int Top = decltype(constant)::value;
            project<Top, 0>(sums), project<Top, 1>(sums), project<Top, 2>(sums), project<Top, 3>(sums);
        });
    }

  private:
    // The weights of a vector's four parts, with their sines, as they stand and with x and y exchanged.
    struct Parts {
        V straight[4], exchanged[4];
    };

    // Asks for so many eighths of a vector's images in the next block. A burst would stall the loads behind
    // it.
    template <int Eighths> static CORF_INLINE void fetch(const SavedOutputs& outputs, Index& next) {
        constexpr int kCells = Count * L * Eighths / 8;
        prefetch<kCells>(outputs.values, next), prefetch<kCells>(outputs.gradient, next);
        next += kCells;
    }

    CORF_NOINLINE void weigh(Index place, V* totals) {
        const SavedOutputs outputs = outputs_;
        const Index fold = sectors_.fold, height = rows_.end - rows_.begin, column = sectors_.column(place);
        Images<const float> values(outputs.values + rows_.begin * fold, column, fold),
            incoming(outputs.gradient + rows_.begin * fold, column, fold);
        const auto read = [&](const Images<const float>& from, int image) CORF_INLINE_LAMBDA {
            if (image == kWraps && place == 0)
                return pick<1, 1>(load<float>(from[image] - 1), load<float>(from[0]));
            return load<float>(from[image]);
        };
        const V share = sectors_.shares(place);
        V plain[2] = {}, weighted[2] = {};  // Of the images that run forwards, and of the others.
        const auto fold_weights = [&](int first, V sin_x, V sin_y, V sines, V(&part)[4]) CORF_INLINE_LAMBDA {
            V weights[4];
            CORF_UNROLL
            for (int i = 0; i < 4; ++i) {
                const bool backwards = kBackwards[first + i];
                const V value = read(values, first + i), gradient = read(incoming, first + i);
                plain[backwards] += gradient, weighted[backwards] += gradient * value;
                weights[i] = gradient / (value + outputs.offset);
                if (backwards) weights[i] = reversed(weights[i]);
            }
            signed_sums(weights);
            part[0] = weights[0] * share, part[1] = weights[1] * sin_x;
            part[2] = weights[2] * sin_y, part[3] = weights[3] * sines;
        };
        const Phasor<V>* phasors = sectors_.phasors_of(rows_) + 2 * place * height;
        Index next = next_;
        for (Parts *parts = parts_ + place * height, *const end = parts + height; parts < end;
             ++parts, phasors += 2) {
            const V sin_x = share * phasors[0].sin, sin_y = share * phasors[1].sin,
                    sines = sin_x * phasors[1].sin;
            fold_weights(0, sin_x, sin_y, sines, parts->straight);
            if (Count == 8) fold_weights(4, sin_y, sin_x, sines, parts->exchanged);
            fetch<4>(outputs, next), values.next_row(), incoming.next_row();
        }
        next_ = next;
        totals[0] += share * plain[0] + reversed(share) * plain[1];
        totals[1] += share * weighted[0] + reversed(share) * weighted[1];
    }

    template <int Top, int Part> CORF_NOINLINE void project(V* sums) {
        constexpr int A = Top + 1 - Part % 2, B = Top + 1 - Part / 2, S = 2 * Top + 1;
        const SavedOutputs outputs = outputs_;
        const Phasor<V>* phasors = sectors_.phasors_of(rows_);
        Index next = next_;
        V tile[B][A] = {};
        for (const Parts *parts = parts_, *const end = parts + vectors_; parts < end; ++parts, phasors += 2) {
            V x[Top + 1], y[Top + 1], product[Top + 1];
            x[1] = phasors[0].cos, y[1] = phasors[1].cos, product[1] = x[1] * y[1];
            CORF_UNROLL
            for (int k = 2; k <= Top; ++k)
                x[k] = x[k - 1] * x[1], y[k] = y[k - 1] * y[1], product[k] = product[k - 1] * product[1];
            const V straight = parts->straight[Part], exchanged = Count == 8 ? parts->exchanged[Part] : V{};
            const auto add_diagonal = [&](int i, int j, const V* own, const V* other) CORF_INLINE_LAMBDA {
                const int length = std::min(A - i, B - j), k = i + j;
                if (length == 1 && k) {
                    tile[j][i] += straight * own[k];
                    if (Count == 8) tile[j][i] += exchanged * other[k];
                    return;
                }
                V weight = k ? straight * own[k] : straight;
                if (Count == 8) weight += k ? exchanged * other[k] : exchanged;
                CORF_UNROLL
                for (int n = 0; n < length; ++n) tile[j + n][i + n] += n ? weight * product[n] : weight;
            };
            CORF_UNROLL
            for (int i = 0; i < A; ++i) add_diagonal(i, 0, x, y);
            CORF_UNROLL
            for (int j = 1; j < B; ++j) add_diagonal(0, j, y, x);
            fetch<1>(outputs, next);
        }
        next_ = next;
        sums += (Top + 1) * (Part / 2 * S + Part % 2);
        CORF_UNROLL
        for (int i = 0; i < A * B; ++i) sums[i / A * S + i % A] += tile[i / A][i % A];
    }

    const Sectors& sectors_;
    const SavedOutputs& outputs_;
    Span rows_;
    Index next_;  // The first cell that has not been asked for.
    Index vectors_;
    Scratch<Parts> parts_;
};

}  // namespace corf::CORF_ISA
