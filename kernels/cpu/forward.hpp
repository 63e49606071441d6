// The forward render. For each group of spectra: accumulate the arrivals into coefficients, scan them into
// powers, then take roots and normalise while those are still in the cache.
//
// Float sums cancel at nulls. So a float spectrum is checked once its extremes are known, and the few that
// come too close to a null, or to the ends of float's range, are computed again in double.
#pragma once

#include "plan.hpp"

namespace corf::CORF_ISA {

// Float serves while the least power is above this share of the largest possible one, the range above this
// share of the peak, and the trace and the array's radius in wavelengths within these limits.
constexpr double kFloatFloor = 1e-4, kFloatRange = 1e-2, kFloatTrace[2] = {1e-20, 1e30}, kFloatRadius = 32;

template <class Plan> class ForwardGroup {
    using Io = typename Plan::Io;
    using T = typename Plan::T;

  public:
    ForwardGroup(const Plan& plan, Rows rows, int threads)
        : plan_(plan), job_(plan.job), rows_(rows), threads_(threads), cells_(job_.cell_count),
          wide_(std::is_same_v<Io, T> ? 0 : rows.count * cells_) {
        for (int row = 0; row < rows.count; ++row) {
            spectra_[row] = static_cast<Io*>(job_.spectrum) + rows[row] * cells_;
            variances_[row] = plan.uncertain ? static_cast<Io*>(job_.variance) + rows[row] * cells_ : nullptr;
            if constexpr (std::is_same_v<Io, T>) powers_[row] = spectra_[row];
            else powers_[row] = wide_ + row * cells_;
        }
    }

    void run() {
        scan_powers();
        if constexpr (kIsDouble<T>) {
            if (plan_.streamed) stream_spreads();
            else if (plan_.uncertain) scan_spreads();
        }
        for (int row = 0; row < rows_.count; ++row) set_level(row);
        const Index tasks = std::min<Index>(threads_, ceil_div(cells_, 1024));
        parallel_for(threads_, tasks, [&](Index task) {
            for (int row = 0; row < rows_.count; ++row) finish(row, share(cells_, tasks, task));
        });
    }

  private:
    // Divides `coefficients` by `scale`, or by 1 if that is 0, and returns the divisor; NaN if any is bad.
    static double rescale(const double* coefficients, Index size, double scale, T* scaled) {
        const double divisor = scale > 0 ? scale : 1, factor = 1 / divisor;
        bool finite = std::isfinite(scale);
        for (Index f = 0; f < size; ++f) {
            scaled[f] = T(std::isfinite(factor) ? coefficients[f] * factor : coefficients[f] / divisor);
            finite &= std::isfinite(scaled[f]);
        }
        return finite ? divisor : kNaN<double>;
    }

    void scan_powers() {
        const Index size = plan_.basis.size();
        Scratch<double> coefficients(rows_.count * size);
        Scratch<T> scaled(rows_.count * size);
        plan_.power_coefficients(rows_, threads_, 1, coefficients);
        for (int row = 0; row < rows_.count; ++row) {
            traces_[row] = coefficients[row * size];
            scales_[row] = rescale(coefficients + row * size, size, job_.element_count * traces_[row], scaled + row * size);
        }
        scan<T>(plan_.basis, plan_.grid, threads_, rows_.count, scaled.data(), powers_, ranges_);
    }

    // The spread is Σ v_k |aᴴ a_k|⁴ over its largest possible value. It waits in the variance's memory.
    void scan_spreads() {
        const Lattice<T>& basis = *plan_.fourth;
        const Index size = basis.size();
        Scratch<double> coefficients(rows_.count * size);
        Scratch<T> scaled(rows_.count * size);
        accumulate<T>(job_, basis, threads_, rows_, static_cast<const Io*>(job_.variances), 1, coefficients);
        for (int row = 0; row < rows_.count; ++row) {
            const double largest = coefficients[row * size] / basis.constant_weight() * peak_spread();
            spread_scales_[row] = rescale(coefficients + row * size, size, largest, scaled + row * size);
        }
        Range<T> unused[kMaxRows];
        scan<T>(basis, plan_.grid, threads_, rows_.count, scaled.data(), variances_, unused);
    }

    void stream_spreads() {
        double factors[kMaxRows];
        std::fill_n(factors, kMaxRows, 1 / peak_spread());
        for (int first = 0, end; first < rows_.count; first = end) {
            end = rows_.same_set_end(job_, first);
            const UncertainArrivals<Io> arrivals(job_, rows_.part({first, end}));
            Quartic<Io>(job_, threads_, end - first)
                .sums({job_.cells, cells_, nullptr}, arrivals.points(), factors, variances_ + first);
            for (int row = first; row < end; ++row) spread_scales_[row] = arrivals.totals[row - first] * peak_spread();
        }
    }

    double peak_spread() const { return std::pow(double(job_.element_count), 4); }
    T null_floor(int row) const { return traces_[row] > 0 ? T(job_.null_floor) : 0; }

    static CORF_INLINE Vec<T> root(Vec<T> power) { return power * inverse_root(max(power, splat(kSmallest<T>))); }

    CORF_NOINLINE Range<T> apply_gain(int row) const {
        Range<T> range;
        Vec<T> check{};
        T* const powers = powers_[row];
        const double* const gains = job_.gain;
        const T floor = null_floor(row);
        for_vectors<T>(0, cells_, [&](Index c, int lanes) CORF_INLINE_LAMBDA {
            const Vec<T> power = load<T>(powers + c, 0, lanes), gain = load<T>(gains + c, 0, lanes);
            const Vec<T> gained = power > floor ? power * gain : Vec<T>{};
            check += gain >= 0 ? gain : splat(kNaN<T>);
            range.add(first_lanes(gained, lanes, splat(gained[0])));
            store(powers + c, gained, 0, lanes);
        });
        range.sound = std::isfinite(sum_lanes(check));
        return range;
    }

    void set_level(int row) {
        const T least = ranges_[row].low();
        const Range<T> range = job_.gain ? apply_gain(row) : ranges_[row];
        floors_[row] = job_.gain ? 0 : null_floor(row);
        const T low = range.low() > floors_[row] ? range.low() : 0, high = range.high() > floors_[row] ? range.high() : 0;
        const bool sound = ranges_[row].sound && range.sound && std::isfinite(scales_[row]) &&
                           (!plan_.uncertain || std::isfinite(spread_scales_[row]));
        const bool float_serves = sound && least > kFloatFloor && high > 1e-12 && high < 1e12 &&
                                  (!job_.normalize || high - low > kFloatRange * high) &&
                                  traces_[row] > kFloatTrace[0] && traces_[row] < kFloatTrace[1];
        const double poison = sound ? 0 : kNaN<double>;
        job_.state[rows_[row]] = {root(splat(low))[0] + poison, root(splat(high))[0] + poison, scales_[row],
                                  double(kIsDouble<T> || !float_serves)};
    }

    void finish(int row, Span span) const {
        const Level level = job_.state[rows_[row]];
        if (!kIsDouble<T> && level.precise) return;
        const Normalization output(job_, level);
        if (!(output.factor > 0)) {
            for (Io* values : {spectra_[row], variances_[row]}) {
                if (values) std::fill(values + span.begin, values + span.end, Io(output.factor));
            }
            return;
        }
        // Stretching by a few roundings and clamping makes the extremes exactly 0 and 1. The backward pass
        // finds them by that.
        constexpr double kMargin = 2 * std::numeric_limits<T>::epsilon();
        const double low = output.offset * (1 + kMargin), extent = level.high * (1 - kMargin) - low;
        const double factor = job_.normalize ? (1 + kMargin) / extent : output.factor;
        const Line line{T(factor), T(low * factor), job_.normalize ? T(1) : kLargest<T>, floors_[row]};
        if constexpr (kIsDouble<T>) {
            if (plan_.uncertain) {
                const double unit = output.factor / level.scale;
                return write_amplitudes<true>(row, span, line, spread_scales_[row] * unit * unit / 4);
            }
        }
        write_amplitudes<false>(row, span, line, 0);
    }

    struct Line {
        T factor, offset, ceiling, floor;
    };

    template <bool Uncertain> CORF_NOINLINE void write_amplitudes(int row, Span span, Line line, T spread_factor) const {
        const T* const powers = powers_[row];
        Io *const spectrum = spectra_[row], *const variance = variances_[row];
        const double* const gains = job_.gain;
        const T spread_floor = T(job_.null_floor);
        for_vectors<T>(span.begin, span.end, [&](Index c, int lanes) CORF_INLINE_LAMBDA {
            const Vec<T> power = load<T>(powers + c, 0, lanes), zero{};
            Vec<T> scale = inverse_root(max(power, splat(kSmallest<T>)));
            if constexpr (kIsDouble<T>) scale = power > line.floor ? scale : zero;
            const Vec<T> amplitude = (power * scale) * line.factor - line.offset;
            store(spectrum + c, min(max(amplitude, zero), splat(line.ceiling)), 0, lanes);
            if constexpr (Uncertain) {
                const Vec<T> spread = load<T>(variance + c, 0, lanes);
                if (gains) scale *= load<T>(gains + c, 0, lanes);
                store(variance + c, spread > spread_floor ? (spread * scale) * (scale * spread_factor) : zero, 0, lanes);
            }
        });
    }

    const Plan& plan_;
    const RenderJob& job_;
    Rows rows_;
    int threads_;
    Index cells_;
    Scratch<T> wide_;  // The powers, unless they fit in the spectra's own memory.
    T* powers_[kMaxRows];
    Io *spectra_[kMaxRows], *variances_[kMaxRows];
    double traces_[kMaxRows], scales_[kMaxRows], spread_scales_[kMaxRows];
    T floors_[kMaxRows];
    Range<T> ranges_[kMaxRows];
};

inline void render_forward(const RenderJob& job) {
    // One or two sources always leave nulls, and a variance divides by the power there.
    bool precise = job.doubles || job.variance || job.arrival_count <= 2;
    for (Index i = 0; i < 3 * job.element_count; ++i) precise |= std::abs(job.elements[i]) > kFloatRadius;
    for (Index row = 0; row < job.batch; ++row) job.state[row].precise = precise;
    for_each_precision(job, [](const auto& plan, Rows rows) {
        plan.for_each_group(rows.count, [&](Span span, int threads) {
            ForwardGroup<std::decay_t<decltype(plan)>>(plan, rows.part(span), threads).run();
        });
    });
}

}  // namespace corf::CORF_ISA
