// The forward render. For each group of spectra: accumulate the arrivals into coefficients. Then, for as many
// as the cache holds: scan them into powers, take roots and normalise.
//
// Float sums cancel at nulls. So a float spectrum is checked once its extremes are known, and the few that
// come too close to a null, or to the ends of float's range, are computed again in double.
#pragma once

#include "render/irregular/azimuth.hpp"
#include "render/plan.hpp"
#include "render/regular/sector_scan.hpp"

namespace corf::CORF_ISA {

// One of a spectrum's two sums: its power, or its spread Σ v_k |aᴴ a_k|⁴. The coefficients are divided by the
// sum's largest possible value, `scale`, so that the cells lie in [0, 1].
template <class T> struct ScaledSum {
    double total;      // Of the weights.
    double scale;      // NaN for a bad input.
    double magnitude;  // Of all the terms together, to which rounding is proportional.
    Range<T> range;
};

// A faster scan that float can take on some geometries.
template <class Plan> using Shortcut = std::conditional_t<Plan::kRegular, SectorScan, AzimuthScan>;

// The power's coefficients [rows][size], with a copy in the state if it has room.
template <class Plan> void sum_and_keep(const Plan& plan, Rows rows, int threads, double* coefficients) {
    plan.power_coefficients(rows, threads, 1, coefficients);
    for (int row = 0; row < rows.count && plan.job.kept(rows[row]); ++row) {
        Kept& kept = *plan.job.kept(rows[row]);
        kept.lowest = kept.highest = {0, double(plan.job.cell_count)};
        std::copy_n(coefficients + row * plan.basis.size(), plan.basis.size(), kept.coefficients);
    }
}

template <class Plan> class ForwardGroup {
    using Io = typename Plan::Io;
    using T = typename Plan::T;

  public:
    ForwardGroup(const Plan& plan, const Shortcut<Plan>* shortcut, Rows rows, int threads)
        : plan_(plan),
          job_(plan.job),
          shortcut_(shortcut),
          rows_(rows),
          threads_(threads),
          cells_(job_.cell_count),
          step_(shortcut && Plan::kRegular ? 1 : int(std::min<Index>(plan.cell_group, rows.count))),
          wide_(std::is_same_v<Io, T> ? 0 : step_ * cells_) {
        for (int row = 0; row < rows.count; ++row) {
            spectra_[row] = static_cast<Io*>(job_.spectrum) + rows[row] * cells_;
            // The spread waits in the variance's memory, and the power in the spectrum's if it fits.
            variances_[row] = plan.uncertain ? static_cast<Io*>(job_.variance) + rows[row] * cells_ : nullptr;
            if constexpr (std::is_same_v<Io, T>) powers_[row] = spectra_[row];
            else powers_[row] = wide_ + row % step_ * cells_;
        }
    }

    // If `summed`, the power's coefficients are in the state already.
    void run(bool summed) {
        Scratch<T> terms(rows_.count * plan_.features);
        T* const spread_terms = terms + rows_.count * plan_.basis.size();
        accumulate_sums(summed, terms, spread_terms);
        for (int first = 0; first < rows_.count; first += step_) {
            const Span span{first, std::min(first + step_, rows_.count)};
            scan_rows(plan_.basis, span, terms, powers_, power_);
            if constexpr (Plan::kRegular) {
                if (plan_.uncertain) scan_rows(*plan_.fourth, span, spread_terms, variances_, spread_);
            }
            for (int row = first; row < span.end; ++row) set_level(row);
            const Index tasks = std::min<Index>(threads_, ceil_div(cells_, 1024));
            parallel_for(threads_, tasks, [&](Index task) {
                for (int row = first; row < span.end; ++row) finish(row, share(cells_, tasks, task));
            });
        }
    }

  private:
    // A cell's output is sqrt(power) factor - offset, within [0, ceiling], and a power up to `floor` counts
    // as 0.
    struct Line {
        T factor, offset, ceiling, floor;
    };

    void accumulate_sums(bool summed, T* terms, T* spread_terms) {
        const double count = double(job_.element_count), peak_spread = count * count * count * count;
        Scratch<double> coefficients(rows_.count * plan_.features);
        const Index size = plan_.basis.size();
        for (int row = 0; summed && row < rows_.count; ++row)
            std::copy_n(job_.kept(rows_[row])->coefficients, size, coefficients + row * size);
        if (!summed) sum_and_keep(plan_, rows_, threads_, coefficients);
        rescale(plan_.basis, coefficients, count, count * count, terms, power_);
        if (!plan_.uncertain) return;
        if constexpr (Plan::kRegular) {
            accumulate<T>(job_, *plan_.fourth, threads_, rows_, static_cast<const Io*>(job_.variances), 1,
                          coefficients);
            rescale(*plan_.fourth, coefficients, plan_.fourth->constant_weight(), peak_spread, spread_terms,
                    spread_);
        } else if constexpr (kIsDouble<T>) {
            double factors[kMaxRows];
            std::fill_n(factors, kMaxRows, 1 / peak_spread);
            for (int first = 0, end; first < rows_.count; first = end) {
                end = rows_.same_set_end(job_, first);
                const UncertainArrivals<Io> arrivals(job_, rows_.part({first, end}));
                Quartic<Io>(job_, threads_, end - first)
                    .sums({job_.cells, cells_, nullptr}, arrivals.points(), factors, variances_ + first);
                for (int row = first; row < end; ++row)
                    spread_[row].scale = arrivals.totals[row - first] * peak_spread;
            }
        }
    }

    // A weight of 1 gives the first coefficient `constant`, and its own direction the value `peak`.
    template <class Basis>
    void rescale(const Basis& basis, double* coefficients, double constant, double peak, T* terms,
                 ScaledSum<T>* sums) const {
        const Index size = basis.size();
        for (int row = 0; row < rows_.count; ++row, coefficients += size, terms += size) {
            const double total = coefficients[0] / constant, scale = total > 0 ? total * peak : 1;
            if constexpr (Plan::kRegular) {
                if (shortcut_) Monomials::convert(basis.top(), coefficients);
            }
            Vec<double> magnitudes{};
            for_vectors<double>(0, size, [&](Index f, int lanes) CORF_INLINE_LAMBDA {
                const Vec<double> scaled = load<double>(coefficients + f, 0, lanes) / scale;
                store(terms + f, scaled, 0, lanes), magnitudes += abs(scaled);
            });
            const double magnitude = T(sum_lanes(magnitudes));
            sums[row] = {total, std::isfinite(magnitude + scale) ? scale : kNaN<double>, magnitude, {}};
        }
    }

    template <class Basis, class S>
    void scan_rows(const Basis& basis, Span span, const T* terms, S* const* values,
                   ScaledSum<T>* sums) const {
        terms += span.begin * basis.size(), values += span.begin, sums += span.begin;
        const int count = int(span.end - span.begin);
        Range<T> ranges[kMaxRows];
        if (!shortcut_) scan<T>(basis, plan_.grid, threads_, count, terms, values, ranges);
        else if constexpr (!kIsDouble<T> && !Plan::kRegular)
            shortcut_->scan(basis, threads_, count, terms, values, ranges);
        else if constexpr (!kIsDouble<T>) {
            Kept* const kept = &basis == &plan_.basis && !job_.gain ? job_.kept(rows_[span.begin]) : nullptr;
            *ranges = shortcut_->scan(basis.top(), threads_, terms, *values, kept);
        }
        for (int row = 0; row < count; ++row) sums[row].range = ranges[row];
    }

    CORF_NOINLINE Range<T> apply_gain(T* powers, T floor) const {
        Range<T> range;
        Vec<T> check{};
        const double* const gains = job_.gain;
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
        const ScaledSum<T>& power = power_[row];
        const T floor = power.total > 0 ? T(job_.null_floor) : 0;
        const Range<T> range = job_.gain ? apply_gain(powers_[row], floor) : power.range;
        Line& line = lines_[row];
        line.floor = job_.gain ? 0 : floor;
        const T low = range.low() > line.floor ? range.low() : 0,
                high = range.high() > line.floor ? range.high() : 0;
        const bool sound = power.range.sound && range.sound && std::isfinite(power.scale) &&
                           (!plan_.uncertain || std::isfinite(spread_[row].scale));
        const auto root = [&](T value, T factor) {
            return sound ? scaled_root(splat(value), splat(std::max(value, kSmallest<T>)), factor, T(0))[0]
                         : kNaN<T>;
        };
        const bool redo = !kIsDouble<T> && !(sound && float_serves(row, low, high));
        const Level level =
            job_.level(rows_[row]) = {root(low, 1), root(high, 1), power.scale, double(kIsDouble<T> || redo)};

        line.factor = T(Normalization(job_, level).factor), line.offset = 0, line.ceiling = kLargest<T>;
        if (redo || !job_.normalize || !(line.factor > 0)) return;
        // Stretching by a few roundings and clamping makes the extremes exactly 0 and 1. The backward pass
        // finds them by that.
        constexpr T kRounding = std::numeric_limits<T>::epsilon();
        for (line.ceiling = 1;; line.factor *= T(1 + 2 * kRounding * level.high / (level.high - level.low))) {
            line.offset = root(low, line.factor) * (1 + kRounding);
            if (!(root(high, line.factor) * (1 - kRounding) - line.offset < 1)) break;
        }
    }

    // Whether rounding stays under about 1e-5 of the spectrum's range and 1e-4 of the variance's peak, and
    // nothing comes near overflow or underflow here or in the backward pass.
    bool float_serves(int row, double low, double high) const {
        const auto within = [](double value, double limit) { return value > 1 / limit && value < limit; };
        const ScaledSum<T>&power = power_[row], &spread = spread_[row];
        const double least = power.range.low();
        if (least < 1e-4 || !within(high, job_.gain ? 1e12 : 1e3) ||
            (job_.normalize && high - low < 1e-2 * high))
            return false;
        if (!plan_.uncertain) return within(power.total, 1e21);
        const double error = 1e-7 * (1 + spread.magnitude);
        const double peak = job_.gain ? 0 : spread.range.high() * least / power.range.high();
        return least > 1e-3 && error < 1e-4 * std::max<double>(spread.range.low(), peak) &&
               within(power.total, 1e12) && within(spread.total, 1e21) &&
               within(spread.total / (power.total * power.total), 1e12);
    }

    void finish(int row, Span span) const {
        const Level level = job_.level(rows_[row]);
        if (!kIsDouble<T> && level.precise) return;
        const Normalization output(job_, level);
        if (!(output.factor > 0)) {
            for (Io* values : {spectra_[row], variances_[row]}) {
                if (values) std::fill(values + span.begin, values + span.end, Io(output.factor));
            }
            return;
        }
        const Line line = lines_[row];
        const double unit = output.factor / level.scale;
        const T spread_factor = plan_.uncertain ? T(spread_[row].scale * unit * unit / 4) : 0;
        // A float spectrum without a pattern has no null.
        const bool nulls = kIsDouble<T> || job_.gain;
        const auto write = plan_.uncertain ? nulls ? &ForwardGroup::write_cells<true, true>
                                                   : &ForwardGroup::write_cells<true, kIsDouble<T>>
                           : nulls         ? &ForwardGroup::write_cells<false, true>
                                           : &ForwardGroup::write_cells<false, kIsDouble<T>>;
        const Kept* const kept = job_.kept(rows_[row]);
        if (!kept || nulls || plan_.uncertain) return (this->*write)(row, span, line, spread_factor);
        // Only cells near the extremes can pass 0 or 1.
        Kept::Cells near[2] = {kept->lowest, kept->highest};
        if (near[1].begin < near[0].begin) std::swap(near[0], near[1]);
        Index done = span.begin;
        const auto until = [&](double end) {
            return Span{done, done = std::clamp(Index(end), done, span.end)};
        };
        for (const Kept::Cells& cells : near) {
            write_cells<false, kIsDouble<T>, kIsDouble<T>>(row, until(cells.begin), line, 0);
            (this->*write)(row, until(cells.end), line, 0);
        }
        write_cells<false, kIsDouble<T>, kIsDouble<T>>(row, {done, span.end}, line, 0);
    }

    template <bool Uncertain, bool Nulls, bool Clamps = true>
    CORF_NOINLINE void write_cells(int row, Span span, Line line, T spread_factor) const {
        const T* const powers = powers_[row];
        Io *const spectrum = spectra_[row], *const variance = variances_[row];
        const double* const gains = job_.gain;
        const T spread_floor = T(job_.null_floor);
        for_vectors_unrolled<T>(span.begin, span.end, [&](Index c, int lanes) CORF_INLINE_LAMBDA {
            Vec<T> power = load<T>(powers + c, 0, lanes), normal = power, zero{};
            if constexpr (Nulls)
                power = power > line.floor ? power : zero, normal = max(power, splat(kSmallest<T>));
            const Vec<T> value = scaled_root(power, normal, line.factor, line.offset);
            store(spectrum + c, Clamps ? min(max(value, zero), splat(line.ceiling)) : value, 0, lanes);
            if constexpr (Uncertain) {
                const Vec<T> spread = load<T>(variance + c, 0, lanes), root = inverse_root(normal);
                Vec<T> scale = Nulls && gains ? root * load<T>(gains + c, 0, lanes) : root;
                if constexpr (Nulls) scale = ((power > 0) & (spread > spread_floor)) ? scale : zero;
                store(variance + c, (max(spread, zero) * scale) * (scale * spread_factor), 0, lanes);
            }
        });
    }

    const Plan& plan_;
    const RenderJob& job_;
    const Shortcut<Plan>* shortcut_;
    Rows rows_;
    int threads_;
    Index cells_;
    int step_;
    Scratch<T> wide_;
    T* powers_[kMaxRows];
    Io *spectra_[kMaxRows], *variances_[kMaxRows];
    ScaledSum<T> power_[kMaxRows], spread_[kMaxRows];
    Line lines_[kMaxRows];
};

inline void render_forward(const RenderJob& job) {
    // One or two sources always leave nulls, and float phases coarsen with the array's radius in wavelengths.
    bool precise = job.doubles || job.arrival_count <= 2 || (job.variance && !job.nx);
    for (Index i = 0; i < 3 * job.element_count; ++i) precise |= std::abs(job.elements[i]) > 32;
    for (Index row = 0; row < job.batch; ++row) job.level(row).precise = precise;
    for_each_precision(job, [&](const auto& plan, Rows rows) {
        using Plan = std::decay_t<decltype(plan)>;
        std::optional<Shortcut<Plan>> shortcut;
        if constexpr (!kIsDouble<typename Plan::T>) {
            if (Shortcut<Plan>::serves(job)) {
                if constexpr (Plan::kRegular)
                    shortcut.emplace(plan.basis, plan.grid, plan.threads, job.geometry_id);
                else shortcut.emplace(job);
            }
        }
        // Sums gain from large groups and sector scans do not, so those two are shared out separately.
        const bool apart = Plan::kRegular && shortcut && !plan.uncertain && job.kept(0);
        const auto render = [&](Span span, int threads) {
            ForwardGroup<Plan>(plan, shortcut ? &*shortcut : nullptr, rows.part(span), threads).run(apart);
        };
        if (!apart) return plan.for_each_group(rows.count, plan.arrival_group, render);
        const auto sum = [&](Span span, int threads) {
            sum_and_keep(plan, rows.part(span), threads,
                         Scratch<double>((span.end - span.begin) * plan.features));
        };
        for_two_steps(plan.threads, rows.count, kMaxRows, sum, render);
    });
}

}  // namespace corf::CORF_ISA
