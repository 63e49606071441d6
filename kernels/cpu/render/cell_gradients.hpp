// From the gradients of a group's outputs to the moments of its cells' power gradients, in units of 1 /
// scale, and to each cell's spread gradient, in units of (factor / scale)². Amplitudes are recovered from the
// saved outputs, so nothing is scanned twice. The minimum's and the maximum's gradients need sums over all
// cells, so they are added afterwards, which lets the outputs be read only once.
#pragma once

#include <numeric>

#include "render/plan.hpp"
#include "render/regular/sector_unscan.hpp"

namespace corf::CORF_ISA {

template <class Plan> class CellGradients {
    using Io = typename Plan::Io;
    using T = typename Plan::T;

  public:
    // Whether the power gradients can go straight into the moments. Such spectra have no null.
    static bool fused(const Plan& plan, const RenderGradients& gradients) {
        return !kIsDouble<T> && plan.grid.fold && !plan.job.gain && gradients.spectrum && !gradients.variance;
    }

    // Writes moments [rows][layers][size].
    CORF_NOINLINE CellGradients(const Plan& plan, const Sectors* sectors, const RenderGradients& gradients,
                                Rows rows, int threads, int layers, double* moments)
        : spread(gradients.variance ? rows.count * plan.job.cell_count : 0),
          plan_(plan),
          job_(plan.job),
          gradients_(gradients),
          rows_(rows),
          threads_(threads),
          block_cells_(sectors                  ? job_.cell_count
                       : fused(plan, gradients) ? 0
                                                : 4 * Run<T>::kPoints),
          blocks_(block_cells_ ? ceil_div(job_.cell_count, block_cells_) : plan.grid.chunks()),
          findings_(rows.count * blocks_) {
        if (!fused(plan, gradients)) weigh_and_unscan(layers, moments);
        else if constexpr (Plan::kRegular && !kIsDouble<T>)
            sectors ? unscan_sectors(*sectors, moments) : unscan_outputs(moments);
        for (int row = 0; job_.normalize && row < rows.count; ++row)
            add_extremes(row, layers, moments + row * layers * plan.basis.size());
    }

    Scratch<T> spread;

  private:
    // Of one block of cells: Σ G and Σ G S + 2 G_v V over the outputs S and V, and bounds on S.
    struct Findings {
        T plain, weighted, least, greatest;
    };

    struct Tally {
        Vec<T> plain{}, weighted{};
        Range<T> range;

        CORF_INLINE void add(Vec<T> output, Vec<T> gradient) {
            plain += gradient, weighted += gradient * output;
        }
        Findings findings() const {
            return {sum_lanes(plain), sum_lanes(weighted), range.low(), range.high()};
        }
    };

    const Io* cells_of(const void* values, int row) const {
        return values ? static_cast<const Io*>(values) + rows_[row] * job_.cell_count : nullptr;
    }

    void unscan_sectors(const Sectors& sectors, double* moments) const {
        const Index size = plan_.basis.size();
        const int top = plan_.basis.top(), count = SectorUnscan::sum_count(top);
        for (int row = 0; row < rows_.count; ++row, moments += size) {
            const Level& level = job_.level(rows_[row]);
            const Normalization output(job_, level);
            const SavedOutputs outputs{cells_of(job_.spectrum, row), cells_of(gradients_.spectrum, row),
                                       T(output.offset * output.factor)};
            double sums[SectorUnscan::sum_count(3)];
            sum_segments<T>(threads_, sectors.blocks, count, sums, [&](Span blocks, Vec<T>* to) {
                SectorUnscan(sectors, outputs, top).add(blocks, to);
            });
            SectorUnscan::write_moments(top, sums, moments);
            Monomials::convert<true>(top, moments);
            for (Index f = 0; f < size; ++f) moments[f] *= output.factor * output.factor / 2;
            // Σ G A over the amplitudes A is Σ (G / A) A², which the moments give with the power's
            // coefficients.
            const double weighted =
                std::inner_product(moments, moments + size, job_.kept(rows_[row])->coefficients, 0.0);
            const double plain = sums[count - 1];
            findings_[row] = {T(plain), T(2 * weighted / level.scale - outputs.offset * plain), 0, 1};
        }
    }

    void unscan_outputs(double* moments) const {
        const auto add = [&](Index chunk, Vec<T>* table, Vec<T>* sums) {
            const Cells<T> cells(plan_.grid, chunk);
            project_rows<T>(plan_.basis, cells, table, {0, rows_.count}, 4, 1, sums,
                            [&](int row, Strip<T>* parts) {
                                findings_[row * blocks_ + chunk] = weigh_folded(row, cells, parts);
                            });
        };
        sum_chunks<T>(plan_.basis.table_size(), threads_, blocks_, rows_.count * plan_.basis.size(), moments,
                      add);
    }

    // The gradient of a cell's power is G factor / 2S, where S = offset + output / factor.
    CORF_NOINLINE Findings weigh_folded(int row, const Cells<T>& cells, Strip<T>* parts) const {
        const T* const spectrum = cells_of(job_.spectrum, row);
        const T* const grad_spectrum = cells_of(gradients_.spectrum, row);
        const Normalization output(job_, job_.level(rows_[row]));
        const T half = T(output.factor / 2), offset = T(output.offset), extent = T(1 / output.factor);
        const Vec<T> middle = splat(T((job_.level(rows_[row]).high - output.offset) * output.factor / 2));
        Tally tally;
        cells.fold(parts, [&](const Grid<T>& grid, Place place, Vec<T>(&images)[4]) CORF_INLINE_LAMBDA {
            Vec<T> values[4];
            grid.read(place, spectrum, values, middle);
            grid.read(place, grad_spectrum, images);
            for (const T* stream : {spectrum, grad_spectrum})
                prefetch<4 * kLanes<T>>(stream, place.row + 3 * grid.fold + 4 * place.column);
            CORF_UNROLL
            for (int i = 0; i < 4; ++i) {
                tally.add(values[i], images[i]), tally.range.add(values[i]);
                values[i] = offset + values[i] * extent;
            }
            // One division serves all four, since each amplitude is within a factor of 100 of 1.
            const Vec<T> first = values[0] * values[1], second = values[2] * values[3],
                         all = half / (first * second);
            CORF_UNROLL
            for (int i = 0; i < 4; ++i) images[i] *= values[i ^ 1] * (all * (i < 2 ? second : first));
        });
        return tally.findings();
    }

    void weigh_and_unscan(int layers, double* moments) const {
        const Index cells = job_.cell_count, tasks = std::min<Index>(threads_, blocks_);
        Scratch<T> powers(rows_.count * cells);
        parallel_for(threads_, tasks, [&](Index task) {
            const Span span = share(blocks_, tasks, task);
            for (int row = 0; row < rows_.count; ++row) {
                for (Index block = span.begin; block < span.end; ++block)
                    findings_[row * blocks_ + block] = weigh(row, cells_in(block), powers + row * cells);
            }
        });
        unscan<T>(plan_.basis, plan_.grid, threads_, rows_.count, powers.data(), layers, moments);
    }

    CORF_NOINLINE Findings weigh(int row, Span span, T* powers) const {
        const Io *const spectrum = cells_of(job_.spectrum, row), *const grad_spectrum =
                                                                     cells_of(gradients_.spectrum, row);
        const Io *const variance = cells_of(job_.variance, row), *const grad_variance =
                                                                     cells_of(gradients_.variance, row);
        T* const spreads = grad_variance ? spread + row * job_.cell_count : nullptr;
        const Normalization output(job_, job_.level(rows_[row]));
        Tally tally;
        if (!(output.factor > 0)) {
            for (T* values : {powers, spreads}) {
                if (values) std::fill(values + span.begin, values + span.end, T(output.factor));
            }
            return tally.findings();
        }
        const T half = T(output.factor / 2), offset = T(output.offset), extent = T(1 / output.factor);
        const T least = std::sqrt(kSmallest<T>);
        const double* const gains = job_.gain;
        for_vectors<T>(span.begin, span.end, [&](Index c, int lanes) CORF_INLINE_LAMBDA {
            const Vec<T> value = load<T>(spectrum + c, 0, lanes), amplitude = offset + value * extent;
            const Vec<T> reciprocal = amplitude > least ? inverse(amplitude) : Vec<T>{};
            const Vec<T> slope = gains ? reciprocal * load<T>(gains + c, 0, lanes) : reciprocal;
            Vec<T> gradient = grad_spectrum ? load<T>(grad_spectrum + c, 0, lanes) : Vec<T>{};
            tally.add(value, gradient), tally.range.add(value);
            gradient *= half;
            if (spreads) {
                const Vec<T> incoming = load<T>(grad_variance + c, 0, lanes);
                const Vec<T> product = incoming * load<T>(variance + c, 0, lanes);
                tally.weighted += 2 * product, gradient -= product * reciprocal;
                store(spreads + c, incoming * slope * slope * T(0.25), 0, lanes);
            }
            store(powers + c, gradient * slope, 0, lanes);
        });
        return tally.findings();
    }

    // A block's cells. For a folded chunk, that is every row of the grid that it touches.
    Span cells_in(Index block) const {
        if (block_cells_)
            return {block * block_cells_, std::min((block + 1) * block_cells_, job_.cell_count)};
        const Grid<T>& grid = plan_.grid;
        return {grid.place(block * kChunk).row,
                std::min(grid.place((block + 1) * kChunk - 1).row + grid.fold, grid.count)};
    }

    // Lists the cells whose output, times `sign`, reaches `limit`.
    void find_beyond(int row, Io sign, Io limit, std::vector<Index>& cells) const {
        constexpr int L = kLanes<Io>, kStep = 8;
        const Io* const spectrum = cells_of(job_.spectrum, row);
        cells.clear();
        const Kept* const kept = job_.kept(rows_[row]);
        const Kept::Cells near = !kept      ? Kept::Cells{0, double(job_.cell_count)}
                                 : sign > 0 ? kept->highest
                                            : kept->lowest;
        for (Index block = 0, done = Index(near.begin); block < blocks_; ++block) {
            const Findings& found = findings_[row * blocks_ + block];
            if (sign * (sign > 0 ? found.greatest : found.least) < limit) continue;
            const Span span{std::max(cells_in(block).begin, done),
                            std::min(cells_in(block).end, Index(near.end))};
            for (Index first = span.begin; first < span.end; first += kStep * L) {
                if (first + kStep * L <= span.end) {
                    Vec<Io> extreme = load<Io>(spectrum + first);
                    const auto take = [&](auto further) CORF_INLINE_LAMBDA {
                        CORF_UNROLL
                        for (int i = 1; i < kStep; ++i)
                            extreme = further(extreme, load<Io>(spectrum + first + i * L));
                    };
                    if (sign > 0) take([](Vec<Io> a, Vec<Io> b) { return max(a, b); });
                    else take([](Vec<Io> a, Vec<Io> b) { return min(a, b); });
                    if (!lanes_at_least(sign * extreme, splat(limit))) continue;
                }
                const Index end = std::min<Index>(first + kStep * L, span.end);
                for_vectors<Io>(first, end, [&](Index c, int lanes) CORF_INLINE_LAMBDA {
                    const unsigned hits =
                        lanes_at_least(sign * load<Io>(spectrum + c, 0, lanes), splat(limit));
                    for (unsigned left = hits & ((1u << lanes) - 1); left; left &= left - 1)
                        cells.push_back(c + __builtin_ctz(left));
                });
            }
            done = std::max(done, span.end);
        }
    }

    // The cells that hold an extreme share its gradient. A minimum of 0 has none.
    CORF_NOINLINE void add_extremes(int row, int layers, double* moments) const {
        const Level& level = job_.level(rows_[row]);
        const double factor = Normalization(job_, level).factor;
        if (!(factor > 0)) return;
        double plain = 0, weighted = 0;
        for (Index block = row * blocks_; block < (row + 1) * blocks_; ++block)
            plain += findings_[block].plain, weighted += findings_[block].weighted;

        // Rounding may have put the true extreme this far from 0 or 1.
        const double doubt = kIsDouble<T> ? 0 : 1e-6 * level.high * factor;
        std::vector<Index> tied;
        tied.reserve(16);
        for (const int sign : {-1, 1}) {
            const double amplitude = sign > 0 ? level.high : level.low;
            if (amplitude == 0) continue;
            find_beyond(row, sign, Io(sign > 0 ? 1 - doubt : -std::min(doubt * level.high / level.low, 1e-3)),
                        tied);
            drop_repeats(tied);
            if (!kIsDouble<Io> && tied.size() > 1) keep_true_extremes(row, sign, tied);
            const double gradient =
                (sign > 0 ? -weighted : weighted - plain) * factor / (2 * amplitude * tied.size());
            if (!tied.empty()) add_cells(tied, gradient, layers, moments);
        }
    }

    // Adds the moments of a few cells, each with this weight times its gain.
    void add_cells(const std::vector<Index>& cells, double weight, int layers, double* moments) const {
        if constexpr (Plan::kRegular) {
            for (const Index c : cells) plan_.basis.project_at(direction(c), weight * gain(c), moments);
        } else {
            const Index count = cells.size(), size = layers * plan_.basis.size();
            Scratch<double> units(3 * count), more(size);
            Scratch<T> weights(count);
            for (Index i = 0; i < count; ++i) weights[i] = T(weight * gain(cells[i]));
            unscan<T>(plan_.basis, gather<T>(cells, units), 1, 1, weights.data(), layers, more);
            for (Index f = 0; f < size; ++f) moments[f] += more[f];
        }
    }

    Direction direction(Index cell) const {
        return {job_.cells[cell], job_.cells[job_.cell_count + cell], job_.cells[2 * job_.cell_count + cell]};
    }

    double gain(Index cell) const { return job_.gain ? job_.gain[cell] : 1; }

    template <class S> Grid<S> gather(const std::vector<Index>& cells, double* units) const {
        for (Index axis = 0, i = 0; axis < 3; ++axis) {
            for (const Index c : cells) units[i++] = job_.cells[axis * job_.cell_count + c];
        }
        return Grid<S>(units, cells.size());
    }

    // All the cells of a row at the zenith are one direction.
    void drop_repeats(std::vector<Index>& cells) const {
        const auto same = [&](Index a, Index b) {
            double distance = 0;
            for (int axis = 0; axis < 3; ++axis)
                distance +=
                    std::abs(job_.cells[axis * job_.cell_count + a] - job_.cells[axis * job_.cell_count + b]);
            return distance < 1e-15;
        };
        cells.erase(std::unique(cells.begin(), cells.end(), same), cells.end());
    }

    // The gradient jumps when an extreme moves to another cell, and neighbouring cells can tie within the
    // scan's rounding. They are scanned again in double. The coefficients' own rounding moves them alike.
    CORF_NOINLINE void keep_true_extremes(int row, double sign, std::vector<Index>& cells) const {
        const Index count = cells.size();
        const Index size = plan_.basis.size();
        Scratch<double> coefficients(size), values(count);
        if (const Kept* kept = job_.kept(rows_[row]))
            std::copy_n(kept->coefficients, size, coefficients.data());
        else plan_.power_coefficients(rows_.part({row, row + 1}), threads_, 1, coefficients);
        double* const powers = values;
        if constexpr (Plan::kRegular) {
            for (Index i = 0; i < count; ++i)
                powers[i] = plan_.basis.evaluate_at(direction(cells[i]), coefficients);
        } else {
            Scratch<double> units(3 * count);
            Range<double> range;
            scan<double>(Plan::Precise::make_basis(job_), gather<double>(cells, units), 1, 1,
                         coefficients.data(), &powers, &range);
        }

        for (Index i = 0; i < count; ++i) powers[i] *= sign * gain(cells[i]);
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
    Index block_cells_, blocks_;  // Without `block_cells_`, a block is a chunk of the folded grid.
    Scratch<Findings> findings_;
};

}  // namespace corf::CORF_ISA
