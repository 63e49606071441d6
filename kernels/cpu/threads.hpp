// Dividing work among threads. Every sum has a fixed order, so no result depends on their timing.
#pragma once

#include <atomic>
#include <exception>
#include <thread>
#include <vector>

#include "simd.hpp"

namespace corf::CORF_ISA {

struct Span {
    Index begin, end;
};

// Part `i` of [0, count) cut into `parts` nearly equal ones.
inline Span share(Index count, Index parts, Index i) { return {count * i / parts, count * (i + 1) / parts}; }

// How many of `threads` repay their start, for a job of about `operations` multiplications.
inline int useful_threads(int threads, double operations) {
#if defined(_OPENMP)
    return operations < 1e5 ? 1
                            : threads;  // Never a part of the pool, which libgomp would shrink and regrow.
#else
    return int(std::clamp(operations / 2e6, 1.0, double(threads)));
#endif
}

// A borrowed function. Passing work this way compiles it once, not once for each way of running it.
template <class... Arguments> class Work {
  public:
    template <class Body>
    Work(const Body& body)
        : body_(&body),
          call_([](const void* f, Arguments... values) { (*static_cast<const Body*>(f))(values...); }) {}

    void operator()(Arguments... values) const { call_(body_, values...); }

  private:
    const void* body_;
    void (*call_)(const void*, Arguments...);
};

// Calls body(task) for every task in [0, tasks). Threads take the next task as they become free.
CORF_NOINLINE inline void parallel_for(int threads, Index tasks, Work<Index> body) {
    if (threads == 1 || tasks <= 1) {
        for (Index task = 0; task < tasks; ++task) body(task);
        return;
    }
    std::atomic<Index> next{threads};
    std::atomic<bool> failed{false};
    std::exception_ptr failure;
    const auto work = [&](Index task) {
        try {
            for (; task < tasks; task = tasks <= threads ? tasks : next++) body(task);
        } catch (...) {
            if (!failed.exchange(true)) failure = std::current_exception();
        }
    };
#if defined(_OPENMP)
#pragma omp parallel for num_threads(threads) schedule(static, 1)
    for (int first = 0; first < threads; ++first) work(first);
#else
    std::vector<std::thread> pool;
    pool.reserve(threads);
    for (Index first = 1; first < std::min<Index>(threads, tasks); ++first) {
        try {
            pool.emplace_back(work, first);
        } catch (const std::exception&) {  // The system has no thread to give.
            work(first);
        }
    }
    work(0);
    for (std::thread& thread : pool) thread.join();
#endif
    if (failure) std::rethrow_exception(failure);
}

// Calls body(span, inner_threads) on groups of at most `size` of `count` items. With enough items each
// thread takes whole groups, which keeps their data in its cache; otherwise all threads share each group.
CORF_NOINLINE inline void for_groups(int threads, Index count, Index size, Work<Span, int> body) {
    const bool enough = count % threads == 0 || count >= 3 * Index(threads);
    const Index groups = std::min(count, round_up(ceil_div(count, size), enough ? threads : 1));
    parallel_for(enough ? threads : 1, groups,
                 [&](Index group) { body(share(count, groups, group), enough ? 1 : threads); });
}

}  // namespace corf::CORF_ISA
