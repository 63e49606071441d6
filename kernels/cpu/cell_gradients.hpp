// From the gradients of a group's outputs to those of each cell's power, in units of 1 / scale, and of its
// spread, in units of (factor / scale)². Amplitudes are recovered from the saved outputs, so nothing is
// scanned twice.
#pragma once

#include "plan.hpp"

namespace corf::CORF_ISA {

template <class Plan> class CellGradients {
    using Io = typename Plan::Io;
    using T = typename Plan::T;

  public:
    CORF_NOINLINE CellGradients(const Plan& plan, const RenderGradients& gradients, Rows rows, int threads)
        : power(rows.count * plan.job.cell_count),
          spread(gradients.variance ? rows.count * plan.job.cell_count : 0),
          plan_(plan),
          job_(plan.job),
          gradients_(gradients),
          rows_(rows),
          threads_(threads),
          coefficients_(rows.count * plan.basis.size()) {
        const Index cells = job_.cell_count, blocks = round_up(ceil_div(cells, 8192), 2);
        const Index tasks = std::min<Index>(threads, blocks);
        std::vector<Findings> findings(blocks);
        for (int row = 0; row < rows.count; ++row) {
            parallel_for(threads, tasks, [&](Index task) {
                const Span span = share(blocks, tasks, task);
                for (Index block = span.begin; block < span.end; ++block)
                    weigh(rows[row], row * cells, share(cells, blocks, block), findings[block]);
            });
            if (job_.normalize) add_extremes(row, findings);
        }
    }

    Scratch<T> power, spread;

  private:
    struct Findings {
        double plain, weighted;          // Σ G and Σ G S + 2 G_v V, over the outputs S and V.
        std::vector<Index> extremes[2];  // The cells that may hold the minimum, and the maximum.
    };

    // How near to 0 and to 1 rounding may have put an output that is not the extreme. A minimum of 0 has no
    // gradient.
    static std::array<Io, 2> doubt(const Level& level, double factor) {
        const double error = kIsDouble<T> ? 0 : 1e-6 * level.high * factor;
        return {Io(level.low > 0 ? std::min(error * level.high / level.low, 1e-3) : -1), Io(1 - error)};
    }

    // Everything but the gradients of the minimum and the maximum, for which it gathers `findings`.
    CORF_NOINLINE void weigh(Index row, Index place, Span span, Findings& findings) const {
        const auto at = [&](const void* values) {
            return values ? static_cast<const Io*>(values) + row * job_.cell_count : nullptr;
        };
        const Io *const spectrum = at(job_.spectrum), *const grad_spectrum = at(gradients_.spectrum);
        const Io *const variance = at(job_.variance), *const grad_variance = at(gradients_.variance);
        T *const powers = power + place, *const spreads = grad_variance ? spread + place : nullptr;
        for (auto& cells : findings.extremes) cells.clear();
        const Normalization output(job_, job_.state[row]);
        if (!(output.factor > 0)) {
            for (T* values : {powers, spreads}) {
                if (values) std::fill(values + span.begin, values + span.end, T(output.factor));
            }
            return;
        }

        // The half comes from dS/dP = g / 2S.
        const T half = T(output.factor / 2), offset = T(output.offset), extent = T(1 / output.factor);
        const T least = std::sqrt(kSmallest<T>);
        const double* const gains = job_.gain;
        const auto [near_low, near_high] = doubt(job_.state[row], output.factor);
        Vec<T> plain{}, weighted{};
        const auto pass = [&](Index first, Index end, auto general) CORF_INLINE_LAMBDA {
            Range<T> range;
            for_vectors<T>(first, end, [&](Index c, int lanes) CORF_INLINE_LAMBDA {
                const Vec<T> value = load<T>(spectrum + c, 0, lanes), amplitude = offset + value * extent;
                Vec<T> reciprocal = inverse(amplitude);
                if (general) reciprocal = amplitude > least ? reciprocal : Vec<T>{};
                const Vec<T> slope =
                    general && gains ? reciprocal * load<T>(gains + c, 0, lanes) : reciprocal;
                Vec<T> gradient = !general || grad_spectrum ? load<T>(grad_spectrum + c, 0, lanes) : Vec<T>{};
                range.add(value), plain += gradient, weighted += gradient * value;
                gradient *= half;
                if (general && spreads) {
                    const Vec<T> incoming = load<T>(grad_variance + c, 0, lanes);
                    const Vec<T> product = incoming * load<T>(variance + c, 0, lanes);
                    weighted += 2 * product, gradient -= product * reciprocal;
                    store(spreads + c, incoming * slope * slope * T(0.25), 0, lanes);
                }
                store(powers + c, gradient * slope, 0, lanes);
            });
            return range;
        };
        for (Index first = span.begin; first < span.end; first += Run<T>::kPoints) {
            const Index end = std::min(first + Run<T>::kPoints, span.end);
            // A float spectrum without a pattern has no null.
            const bool general = kIsDouble<T> || gains || spreads || !grad_spectrum;
            const Range<T> range = general ? pass(first, end, std::true_type{})
                                           : pass(first, end, std::bool_constant<kIsDouble<T>>{});
            if (!job_.normalize || (range.low() > near_low && range.high() < near_high)) continue;
            for (Index c = first; c < end; ++c) {
                if (spectrum[c] <= near_low) findings.extremes[0].push_back(c);
                if (spectrum[c] >= near_high) findings.extremes[1].push_back(c);
            }
        }
        findings.plain = sum_lanes(plain), findings.weighted = sum_lanes(weighted);
    }

    // The cells that hold an extreme share its gradient.
    CORF_NOINLINE void add_extremes(int row, const std::vector<Findings>& findings) {
        T* const powers = power + row * job_.cell_count;
        const Level& level = job_.state[rows_[row]];
        const double factor = Normalization(job_, level).factor;
        for (int side = 0; side < 2; ++side) {
            std::vector<Index> cells;
            double gradient = 0;
            for (const Findings& found : findings) {
                cells.insert(cells.end(), found.extremes[side].begin(), found.extremes[side].end());
                gradient += side ? -found.weighted : found.weighted - found.plain;
            }
            if (!kIsDouble<Io> && cells.size() > 1) keep_true_extremes(row, side ? 1 : -1, cells);
            for (const Index c : cells) {
                const double slope = (job_.gain ? job_.gain[c] : 1) / (2 * (side ? level.high : level.low));
                powers[c] += T(gradient * factor * slope / cells.size());
            }
        }
    }

    // The gradient jumps when an extreme moves to another cell, and neighbouring cells often tie within the
    // scan's rounding. They are scanned again in double. The coefficients' own rounding moves them alike.
    CORF_NOINLINE void keep_true_extremes(int row, double sign, std::vector<Index>& cells) {
        if (!std::exchange(accumulated_, true)) plan_.power_coefficients(rows_, threads_, 1, coefficients_);
        const Index count = cells.size();
        Scratch<double> units(3 * count), values(count);
        for (Index i = 0; i < 3 * count; ++i)
            units[i] = job_.cells[i / count * job_.cell_count + cells[i % count]];
        const auto basis = Plan::Precise::make_basis(job_);
        Range<double> range;
        double* const powers = values;
        scan<double>(basis, Grid<double>(units, count), 1, 1, coefficients_ + row * basis.size(), &powers,
                     &range);

        for (Index i = 0; i < count; ++i) powers[i] *= sign * (job_.gain ? job_.gain[cells[i]] : 1);
        const double extreme = *std::max_element(powers, powers + count);
        Index kept = 0;
        for (Index i = 0; i < count; ++i) {
            if (!(powers[i] < extreme - 1e-13 * std::abs(extreme))) cells[kept++] = cells[i];
        }
        cells.resize(kept);
    }

    const Plan& plan_;
    const RenderJob& job_;
    const RenderGradients& gradients_;
    Rows rows_;
    int threads_;
    Scratch<double> coefficients_;
    bool accumulated_ = false;
};

}  // namespace corf::CORF_ISA
